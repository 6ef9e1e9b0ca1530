"""The reference folder, with measured data and independent scorers. Without it, benchmarks use packaged data."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

FOLDER = Path(name).resolve() if (name := os.environ.get("SPINSMITH_REFERENCE_DIR")) else None
CASES = FOLDER / "cases" if FOLDER else Path()
"""Where the paths in a case start."""


def case(name: str, packaged: dict[str, Any]) -> dict[str, Any]:
    """A reference case's spec, or else one like it that needs no file."""
    return json.loads((CASES / f"{name}.json").read_text()) if FOLDER else packaged


def referee(script: str, *arguments: object, check: bool = True) -> str:
    """What a referee prints, on one thread."""
    assert FOLDER
    command = [sys.executable, "-B", FOLDER / "referee" / script, *map(str, arguments)]
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "NUMBA")}
    return subprocess.run(
        command, env=os.environ | threads, check=check, stdout=subprocess.PIPE, text=True
    ).stdout
