"""What Pulseq's C++ reader, on which the scanners' interpreters are built, takes of a written file.

PyPulseq writes more than that, and reads it back without complaint.
"""

import hashlib

MAX_LINE = 255
"""Characters. The reader's buffer has 256, with the zero that ends them."""
MEASURES_B1 = "MeasuresB1"
"""The definition by which a file says that its schedule was designed to tell B1."""
LABELS_SINCE = {"LIN": "1.3.1", "REP": "1.3.1", "SLC": "1.3.1", "NOISE": "1.4.2", "TRID": "1.4.2"}
"""The first version that has each label that is written here."""


def unsigned_lines(content: bytes, revision: int) -> list[str]:
    """The lines of a file that PyPulseq wrote, as a later revision of its version and without the signature."""
    lines = content.decode().splitlines()
    lines[lines.index("[VERSION]") + 3] = f"revision {revision}"
    return lines[: lines.index("[SIGNATURE]") - 1]


def signed(lines: list[str]) -> bytes:
    """The file of these lines."""
    body = "".join(f"{line}\n" for line in lines).encode()
    digest = hashlib.md5(body, usedforsecurity=False).hexdigest()
    return body + f"\n[SIGNATURE]\nType md5\nHash {digest}\n".encode()
