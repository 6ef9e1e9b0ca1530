"""Adds Pulseq's extension `RF_SHIMS`, which PyPulseq 1.5.0 cannot write, to a file that it wrote."""

import hashlib

import numpy as np
from numpy.typing import NDArray


def with_rf_shims(content: bytes, shims: dict[int, NDArray[np.complex128]]) -> bytes:
    """A file of version 1.5 that has no extensions, with a shim on each of these blocks, signed again."""
    lines = content.decode().splitlines()
    del lines[lines.index("[SIGNATURE]") - 1 :]
    lines[lines.index("[VERSION]") + 3] = "revision 1"  # The extension came with 1.5.1.
    links, rows = [], []
    for number, (block, shim) in enumerate(shims.items(), start=1):
        at = lines.index("[BLOCKS]") + block
        lines[at] = f"{lines[at].rsplit(maxsplit=1)[0]} {number:2d}"
        links.append(f"{number} 1 {number} 0")
        pairs = " ".join(f"{abs(weight):.9g} {np.angle(weight) + 0.0:.9g}" for weight in shim)
        rows.append(f"{number} {len(shim)} {pairs}")
    at = lines.index("[SHAPES]") - 1
    lines[at:at] = [
        *("# id type ref next_id", "[EXTENSIONS]", *links, ""),
        *("# id channels magnitude_1 phase_1 magnitude_2 phase_2 ...", "extension RF_SHIMS 1", *rows, ""),
    ]
    body = "".join(f"{line}\n" for line in lines).encode()
    digest = hashlib.md5(body, usedforsecurity=False).hexdigest()
    return body + f"\n[SIGNATURE]\nType md5\nHash {digest}\n".encode()
