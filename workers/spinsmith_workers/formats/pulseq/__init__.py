"""Pulseq files: `parser` gives their blocks, `scan_reader` the scan that those play, and `writer` writes them."""
