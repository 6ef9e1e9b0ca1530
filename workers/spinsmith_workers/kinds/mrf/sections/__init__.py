"""The parts of a spec that describe a fingerprinting scan and its object."""
