"""The kind `shim-evaluation`."""
