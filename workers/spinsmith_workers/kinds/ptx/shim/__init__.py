"""The kind `shim-design`."""
