"""The default solver for pulses in which every sample is free. Internal."""
