"""Gradient waveforms on a scanner's raster. Internal."""
