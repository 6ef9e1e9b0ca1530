"""How shims and parallel-transmit pulses are scored and shown, whether they were designed or given."""
