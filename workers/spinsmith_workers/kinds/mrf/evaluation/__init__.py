"""The kind `sequence-evaluation`."""
