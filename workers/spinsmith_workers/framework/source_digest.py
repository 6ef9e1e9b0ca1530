"""What tells one state of a package from another, since an edit or an install from git keeps its version."""

import hashlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path

_LARGEST_READ_BYTES = 16 * 10**6
"""Of a larger file, such as the weights of a network, only the size counts."""


def source_digest(package: str) -> str:
    """Of the names and contents of the files of a top-level package or module, its data included."""
    found, digest = importlib.util.find_spec(package), hashlib.sha256()
    places = found and (found.submodule_search_locations or filter(None, [found.origin]))
    for root in map(Path, places or ()):
        for path in _files(root):
            size = path.stat().st_size
            digest.update(f"{path.relative_to(root.parent).as_posix()!r} {size} ".encode())
            digest.update(path.read_bytes() if size <= _LARGEST_READ_BYTES else b"")
    return digest.hexdigest()


def _files(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            if child.name != "__pycache__" and not child.name.startswith("."):
                yield from _files(child)
