"""The parts of a spec that several families of kinds share."""
