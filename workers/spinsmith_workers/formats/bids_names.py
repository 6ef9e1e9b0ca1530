"""The names that BIDS gives to the files of one scan."""

import hashlib
import re
import unicodedata
from dataclasses import dataclass
from typing import Self

_LABEL = "[0-9a-zA-Z+]+"
_DIGEST_DIGITS = 10
"""Two of a thousand names with the same letters then share a label once in two million studies."""
_MOST_LETTERS = 40
"""With the digest, a label still fits DICOM's patient ID."""


@dataclass(frozen=True)
class ScanLabels:
    """The labels of a subject, and of any session and run."""

    subject: str
    session: str | None = None
    run: str | None = None

    @classmethod
    def of(cls, subject: str, session: str | None, run: str | None) -> Self:
        """From the user's names for them."""
        return cls(_label("sub", subject), session and _label("ses", session), run and _label("run", run))

    @property
    def folder(self) -> str:
        """Such as `sub-01/ses-a`."""
        return f"sub-{self.subject}" + (f"/ses-{self.session}" if self.session else "")

    @property
    def stem(self) -> str:
        """Such as `sub-01_ses-a_run-2`. BIDS numbers its runs, so one with a name is written as an acquisition."""
        run = f"_{'run' if self.run.isdecimal() else 'acq'}-{self.run}" if self.run else ""
        return self.folder.replace("/", "_") + run


def _label(entity: str, name: str) -> str:
    """A name that BIDS forbids keeps its letters and digits, and gets a digest, so that `P_1` and `P-1` stay apart."""
    if found := re.fullmatch(f"(?:{entity}-)?({_LABEL})", name):
        return found[1]
    letters = re.sub("[^0-9a-zA-Z]", "", unicodedata.normalize("NFKD", name.removeprefix(f"{entity}-")))
    # One system stores an accent with its letter, and another apart from it.
    digest = hashlib.sha256(unicodedata.normalize("NFC", name).encode(errors="surrogatepass")).hexdigest()
    return f"{letters[:_MOST_LETTERS]}x{digest[:_DIGEST_DIGITS]}"
