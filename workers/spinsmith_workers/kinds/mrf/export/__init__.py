"""The kind `sequence-export`."""
