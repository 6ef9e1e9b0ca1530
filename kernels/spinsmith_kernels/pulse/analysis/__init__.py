"""What a finished pulse does, by the exact model. Internal."""
