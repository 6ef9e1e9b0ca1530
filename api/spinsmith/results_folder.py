"""A folder of results. A campaign's holds those that its summary lists, and all others under `old`."""

import contextlib
import itertools
import os
import re
import shutil
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from spinsmith.saved_files import RECORD, FileStamp, Writer, is_inside, read_record, save, write_record

JOBS, OLD = "jobs", "old"
_ID = re.compile("[0-9a-f]{16}")
Status = Mapping[str, Any]
"""A job, as the service tells of it."""


@dataclass(frozen=True)
class SavedResult:
    """A job's folder."""

    path: Path
    job: Status
    files: Mapping[str, FileStamp]

    def is_whole(self) -> bool:
        return all(stamp.fits(self.path / name) for name, stamp in self.files.items())

    def is_result_of(self, job: Status) -> bool:
        """Whether it is that job's own, or the one that the job has reused."""
        same = ("recipe", "metrics", "artifacts") if job.get("reused") else ("id", "finished_at")
        return all(self.job.get(field) == job[field] for field in same)


class _SharedFile(NamedTuple):
    """A summary, a report or a file of an archive, which can be made again from the jobs' results."""

    content: tuple[int, int]
    """Its size and CRC-32."""
    write: Writer


def holds_campaign(folder: Path) -> bool:
    """Whether a folder is that of a campaign's results, or holds nothing but the state of a run."""
    if os.path.lexists(folder / ".spinsmith") and len(list(folder.iterdir())) == 1:
        return True
    return os.path.lexists(folder / RECORD) and os.path.lexists(folder / JOBS)


def saved_results(folder: Path) -> dict[str | None, list[SavedResult]]:
    """The results in a campaign's folder by their recipes: the current ones, and then the old, newest first."""
    found = defaultdict(list)
    for place in JOBS, OLD:
        records = [(path, *read_record(path)) for path in (folder / place).glob("*") if not path.is_symlink()]
        results = [
            SavedResult(path, record["job"], files) for path, record, files in records if "job" in record
        ]
        for result in sorted(results, key=lambda result: str(result.job.get("finished_at")), reverse=True):
            found[result.job.get("recipe")].append(result)
    return dict(found)


class ResultsFolder:
    """Nothing that a user has put there or changed is deleted, and neither is any job's result."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stamps = read_record(path)[1]

    def save_jobs(
        self, jobs: Mapping[str, Status], download: Callable[[str, str, BinaryIO], None]
    ) -> list[Path]:
        """Give each job the folder of its name. `download` takes a job's id and the name of one of its files."""
        (self._path / JOBS).mkdir(parents=True, exist_ok=True)
        earlier, kept = saved_results(self._path), dict[str, SavedResult]()
        for name, job in jobs.items():
            same = earlier.get(job.get("recipe"), [])
            same.sort(key=lambda result: result.path != self._path / JOBS / name)
            if result := next((each for each in same if each.is_result_of(job) and each.is_whole()), None):
                same.remove(kept.setdefault(name, result))
        for result in itertools.chain(*earlier.values()):
            self._set_aside(result.path)
        for path in self._path.iterdir():  # Earlier releases named a job's folder by its id.
            if _ID.fullmatch(path.name) and not path.is_symlink() and (path / "result.json").is_file():
                self._set_aside(path)
        for name, result in kept.items():  # A result may be wanted under the name that another one has.
            if result.path != self._path / JOBS / name:
                kept[name] = replace(result, path=self._set_aside(result.path))
        for name, job in jobs.items():
            source = kept[name].path if name in kept else self._downloaded(job, partial(download, job["id"]))
            if source != (target := self._path / JOBS / name):
                if os.path.lexists(target):
                    self._set_aside(target)
                source.rename(target)
        with contextlib.suppress(OSError):
            (self._path / OLD).rmdir()
        return [
            self._path / JOBS / name / Path(file).name
            for name, job in jobs.items()
            for file in job["artifacts"]
        ]

    def link_ids(self, names: Mapping[str, str]) -> None:
        """Make each job's id lead to the folder of its name, and remove all other such links."""
        for path in self._path.iterdir():
            if _ID.fullmatch(path.name) and path.is_symlink() and path.readlink().parent == Path(JOBS):
                path.unlink()
        for job_id, name in names.items():
            with contextlib.suppress(OSError):  # The file system has no links.
                (self._path / Path(job_id).name).symlink_to(Path(JOBS, name), target_is_directory=True)

    def save_shared(self, files: Mapping[str, bytes], of_jobs: Sequence[Path]) -> list[Path]:
        """Save the campaign's own files, and unpack the archives among those of its jobs."""
        wanted = {name: _of_bytes(content) for name, content in files.items() if is_inside(name)}
        trees = self._trees(of_jobs)
        for tree, archives in trees.items():
            wanted |= _merged(tree, archives)
        self._save(wanted, unwanted=self._stamps.keys() - wanted.keys())
        return [self._path / name for name in dict.fromkeys([*files, *trees])]

    def unpack(self, of_job: Sequence[Path]) -> None:
        """Unpack the archives among a lone job's files, and keep what others have unpacked there."""
        for tree, archives in self._trees(of_job).items():
            self._save(_merged(tree, archives), unwanted=())

    def _trees(self, paths: Sequence[Path]) -> dict[str, list[Path]]:
        """The archives among some files, by the folders that they go to. None goes into a folder of the user's."""
        ours, trees = {Path(name).parts[0] for name in self._stamps}, defaultdict(list)
        for path in paths:
            if path.suffix == ".zip" and path.stem not in (JOBS, OLD) and zipfile.is_zipfile(path):
                names = (f"{path.stem}_{count}" if count > 1 else path.stem for count in itertools.count(1))
                trees[next(n for n in names if n in ours or not os.path.lexists(self._path / n))].append(path)
        return trees

    def _save(self, wanted: Mapping[str, _SharedFile], unwanted: Iterable[str]) -> None:
        try:
            for name in unwanted:
                self._remove(name)
            for name, file in wanted.items():
                self._update(name, file)
        finally:
            write_record(self._path, self._stamps)

    def _downloaded(self, job: Status, download: Callable[[str, BinaryIO], None]) -> Path:
        draft = self._path / ".spinsmith-draft"
        shutil.rmtree(draft, ignore_errors=True)
        paths = save(((name, partial(download, name)) for name in job["artifacts"]), draft)
        write_record(draft, {path.name: FileStamp.of(path) for path in paths}, job=job)
        return draft

    def _update(self, name: str, file: _SharedFile) -> None:
        path, stamp = self._path / name, self._stamps.get(name)
        if stamp and stamp.content == file.content and path.exists() and path.parent != self._path:
            return  # Any change in an unpacked archive is the user's, such as the authors of a data set.
        is_replaceable = (stamp and stamp.fits(path)) or FileStamp(*file.content, 0).fits(path)
        if os.path.lexists(path) and not is_replaceable:
            self._set_aside(path)
        save([(path.name, file.write)], path.parent)
        self._stamps[name] = FileStamp(*file.content, path.stat().st_mtime_ns)

    def _remove(self, name: str) -> None:
        if self._stamps.pop(name).fits(path := self._path / name):
            path.unlink()
        elif path.exists():
            self._set_aside(path)
        for folder in Path(name).parents[:-1]:
            with contextlib.suppress(OSError):
                (self._path / folder).rmdir()

    def _set_aside(self, path: Path) -> Path:
        """Move a file or a folder under `old`, unless it is there already."""
        place = path.relative_to(self._path)
        if place.parts[0] == OLD:
            return path
        first = self._path / OLD / (path.name if place.parts[0] == JOBS else place)
        first.parent.mkdir(parents=True, exist_ok=True)
        stem, dot, ending = (first.name, "", "") if path.is_dir() else first.name.partition(".")
        others = (first.with_name(f"{stem}_{count}{dot}{ending}") for count in itertools.count(2))
        return path.rename(
            next(each for each in itertools.chain([first], others) if not os.path.lexists(each))
        )


def _of_bytes(content: bytes) -> _SharedFile:
    return _SharedFile((len(content), zlib.crc32(content)), lambda stream: stream.write(content))


def _merged(tree: str, archives: Sequence[Path]) -> dict[str, _SharedFile]:
    """The files of several jobs' archives in one tree; or in one for each job, if two have other files of one name."""
    files: dict[str, _SharedFile] = {}
    for name, file in itertools.chain.from_iterable(map(_members, archives)):
        if files.setdefault(f"{tree}/{name}", file).content != file.content:
            warnings.warn(f"several jobs have made {name}, so {tree} has a folder for each job", stacklevel=1)
            return {f"{tree}/{p.parent.name}/{name}": file for p in archives for name, file in _members(p)}
    return files


def _members(path: Path) -> Iterator[tuple[str, _SharedFile]]:
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if not entry.is_dir() and is_inside(entry.filename):
                yield entry.filename, _SharedFile((entry.file_size, entry.CRC), partial(_unpack, path, entry))


def _unpack(path: Path, entry: zipfile.ZipInfo, target: BinaryIO) -> None:
    with zipfile.ZipFile(path) as archive, archive.open(entry) as source:
        shutil.copyfileobj(source, target)
