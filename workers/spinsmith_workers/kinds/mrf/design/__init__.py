"""The kind `sequence-design`."""
