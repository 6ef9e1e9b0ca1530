"""The limit that readers of files keep to, wherever they run."""

import os

DEFAULT_MAX_ARRAY_MB = 4000


def max_array_bytes() -> int:
    """The size of the largest array that a file may unpack to."""
    return int(os.environ.get("SPINSMITH_MAX_ARRAY_MB") or DEFAULT_MAX_ARRAY_MB) * 10**6
