"""The default solver of pulse design. Internal."""
