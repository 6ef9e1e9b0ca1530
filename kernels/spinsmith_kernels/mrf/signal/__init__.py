"""The signal of a tissue during a scan. Internal."""
