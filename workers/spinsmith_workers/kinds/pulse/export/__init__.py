"""The kind `pulse-export`."""
