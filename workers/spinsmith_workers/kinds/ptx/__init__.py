"""The kinds that design with B1 maps: shims, parallel-transmit pulses and smooth envelopes."""
