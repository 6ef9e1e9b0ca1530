"""The kind `ptx-evaluation`."""
