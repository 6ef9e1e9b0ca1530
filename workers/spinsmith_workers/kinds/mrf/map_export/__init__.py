"""The kind `map-export`."""
