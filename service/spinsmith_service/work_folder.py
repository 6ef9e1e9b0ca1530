"""The large files of one job that has not succeeded yet: its inputs, and the arrays that its checkpoint refers to.

They lie in the state folder, whatever holds the uploads. Nothing here is flushed to the disk, which would take longer
than the rounds that write it. So they are checked when a job resumes, and it starts again if they are not whole.
"""

import contextlib
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from spinsmith_service.errors import DiskFullError
from spinsmith_service.files import CHUNK_BYTES, OnDisk
from spinsmith_workers.formats.depot import DepotFullError, FolderDepot
from spinsmith_workers.formats.large_file import LargeFile
from spinsmith_workers.framework.stored import is_whole


class WorkFolder:
    """It is made with this object."""

    def __init__(self, path: Path) -> None:
        path.mkdir(exist_ok=True)
        self.path, self.depot = path, FolderDepot(path)

    def take_in(self, file: LargeFile) -> None:
        """Put an input where the workers find it: by a link, or else as a copy."""
        (target := self.path / file.name).unlink(missing_ok=True)
        if isinstance(file.reader, OnDisk):
            with contextlib.suppress(OSError):
                return target.hardlink_to(file.reader.path)
        try:
            with self.depot.draft() as draft:
                draft.writelines(file[at : at + CHUNK_BYTES] for at in range(0, len(file), CHUNK_BYTES))
                return self.depot.keep(draft, file.name)
        except DepotFullError:
            raise DiskFullError from None

    def has(self, names: Collection[str]) -> bool:
        """Whether these arrays are all here, and whole."""
        return all(is_whole(self.depot, name) for name in names)

    def keep_only(self, names: Collection[str], before_round: float) -> None:
        """Remove all else that earlier rounds wrote."""
        with contextlib.suppress(FileNotFoundError):
            for entry in os.scandir(self.path):
                written_by = entry.name.partition("-")[0]
                if entry.name not in names and written_by.isdecimal() and int(written_by) < before_round:
                    Path(entry.path).unlink(missing_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
