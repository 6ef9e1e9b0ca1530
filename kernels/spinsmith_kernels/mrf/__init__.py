"""MR fingerprinting: simulation, the digital phantom and the cost of a schedule."""
