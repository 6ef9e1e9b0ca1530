"""The kind `ptx-export`."""
