"""The kind `envelope-design`."""
