"""The state folder: uploads and artifacts, each written whole or not at all."""

import contextlib
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from spinsmith_service.errors import DiskFullError, StartError
from spinsmith_service.files import Download, OnDisk
from spinsmith_service.store import new_id
from spinsmith_workers.formats.depot import is_disk_full

FORMAT_VERSION = 1
_ID = "[0-9a-f]" * 16
RESERVE_BYTES = 8 * 10**6
"""Kept free, so that an embedded Valkey can still record that a job failed for lack of room."""


class PartialUpload:
    """An upload on its way to disk."""

    def __init__(self, folder: "StateFolder", stream: BinaryIO) -> None:
        self._folder, self.stream, self._hash = folder, stream, hashlib.sha256()
        self.size_bytes = 0

    def write(self, chunk: bytes) -> None:
        self._folder.require_room(len(chunk))
        self.stream.write(chunk)
        self._hash.update(chunk)
        self.size_bytes += len(chunk)

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()


class StateFolder:
    """The service's own folder, which can also be its `Files`."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            for name in "uploads", "artifacts", "drafts", "parts", "work":
                (self.path / name).mkdir(exist_ok=True)
            marker = self._marker()
            version, self.id = int(marker["format_version"]), str(marker["id"])
        except (OSError, DiskFullError, ValueError, KeyError, TypeError) as error:
            raise StartError(f"the state folder {self.path} cannot be used: {error}") from None
        if version > FORMAT_VERSION:
            raise StartError(f"{self.path} was written by a newer Spinsmith; upgrade to open it")

    def _marker(self) -> Mapping[str, str | int]:
        marker = self.path / "spinsmith.json"
        if not marker.exists():
            with self._draft_path() as draft, draft.open("wb") as stream:
                stream.write(json.dumps({"format_version": FORMAT_VERSION, "id": new_id()}).encode())
                _flush(stream)
                try:
                    marker.hardlink_to(draft)  # Of two services that start together, one wins.
                except OSError:
                    if not marker.exists():  # The file system has no links.
                        _move(draft, marker)
        return dict(json.loads(marker.read_bytes()))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path).free

    def require_room(self, size_bytes: int = 0) -> None:
        if self.free_bytes() < size_bytes + RESERVE_BYTES:
            raise DiskFullError

    @contextlib.contextmanager
    def new_upload(self) -> Iterator[PartialUpload]:
        """A file that is removed unless it is kept."""
        with self._draft_path() as path, path.open("w+b") as stream:
            yield PartialUpload(self, stream)

    def keep_upload(self, digest: str, draft: BinaryIO) -> None:
        _flush(draft)
        _move(Path(draft.name), self.path / "uploads" / digest)

    def upload(self, digest: str) -> Download | None:
        return _download(self.path / "uploads" / digest)

    def remove_upload(self, digest: str) -> None:
        (self.path / "uploads" / digest).unlink(missing_ok=True)

    def write_artifacts(self, job_id: str, token: str, files: Mapping[str, bytes | Path | Download]) -> None:
        self.require_room(sum(len(content) for content in files.values() if isinstance(content, bytes)))
        with self._draft_path() as draft:
            draft.mkdir()
            for name, content in files.items():
                self._write(content, draft / name)
                # A download is on disk already, in the place that it came from.
                if not isinstance(content, Download):
                    _sync(draft / name)
            _sync(draft)
            (self.path / "artifacts" / job_id).mkdir(exist_ok=True)
            _move(draft, self.path / "artifacts" / job_id / token)
            _sync(self.path / "artifacts")

    def _write(self, content: bytes | Path | Download, target: Path) -> None:
        """A file from elsewhere is copied, since a link would change with it."""
        if isinstance(content, Download) and isinstance(content.read, OnDisk):
            content = content.read.path if content.read.path.is_relative_to(self.path) else content
        if isinstance(content, Path):
            _link(content, target)
        else:
            with target.open("wb") as stream:
                stream.writelines([content] if isinstance(content, bytes) else content.chunks)

    def artifact(self, job_id: str, token: str, name: str) -> Download | None:
        return _download(self.path / "artifacts" / job_id / token / name)

    def attempts(self, job_id: str) -> set[str]:
        return {path.name for path in (self.path / "artifacts" / job_id).glob("*")}

    def remove_artifacts(self, job_id: str, token: str = "") -> None:
        shutil.rmtree(self.path / "artifacts" / job_id / token, ignore_errors=True)
        with contextlib.suppress(OSError):
            (self.path / "artifacts" / job_id).rmdir()

    def work_folder(self, job_id: str) -> Path:
        """Where a job's `WorkFolder` is."""
        return self.path / "work" / job_id

    def jobs_with_work(self) -> list[str]:
        return [path.name for path in (self.path / "work").glob(_ID)]

    def remove_drafts(self, older_than_s: float) -> None:
        """Clear away what a killed service was writing."""
        for path in (self.path / "drafts").glob(_ID):  # Nothing that a user put there.
            with contextlib.suppress(FileNotFoundError):
                if time.time() - path.stat().st_mtime >= older_than_s:
                    _remove(path)

    @contextlib.contextmanager
    def _draft_path(self) -> Iterator[Path]:
        path = self.path / "drafts" / new_id()
        try:
            yield path
        except OSError as error:
            if is_disk_full(error):
                raise DiskFullError from error
            raise
        finally:
            _remove(path)


def _download(path: Path) -> Download | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        return Download(path.stat().st_size, OnDisk(path)) if path.is_file() else None
    return None


def _link(source: Path, target: Path) -> None:
    try:
        target.hardlink_to(source)
    except OSError:  # The file system has no links.
        shutil.copyfile(source, target)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _flush(stream: BinaryIO) -> None:
    stream.flush()
    os.fsync(stream.fileno())


def _move(source: Path, target: Path) -> None:
    source.replace(target)
    _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
