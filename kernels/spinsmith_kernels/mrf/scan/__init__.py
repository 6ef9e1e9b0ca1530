"""What a scanner plays, and where it samples k-space. Internal."""
