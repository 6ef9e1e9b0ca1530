"""A user's spec, with its paths and NumPy arrays, as the JSON that a service takes."""

import hashlib
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from spinsmith.errors import field_error
from spinsmith.specs import DOCUMENT_SUFFIXES, read_scanner

Store = Callable[[str, BinaryIO], str]
"""Takes a file's name and content, and gives the text by which a spec names it."""
UPLOADED = re.compile(r"([0-9a-f]{64})/([^/]+)")
_MAX_INLINE_VALUES = 1000
_REGION = re.compile(r"(^|\.)regions\.(?!.+\.(labels|sidecar|header)$).")


class Packer:
    """Hands the files and large arrays of a document to a store, each once."""

    def __init__(self, folder: Path, store: Store) -> None:
        self._folder, self._store = folder, store
        self._stored: dict[Path, str] = {}

    def pack(self, value: Any, field: str = "") -> Any:
        """The plain JSON of a value, which stands at the dotted `field`."""
        if field.rpartition(".")[2] == "file" and isinstance(value, str | os.PathLike):
            return self.file(os.fspath(value), field)
        if _is_scanner_file(value, field):
            return self.scanner(os.fspath(value), field)
        if isinstance(value, float):
            if not math.isfinite(value):
                raise field_error(field, f"is {value}; give a finite number")
            return float(value)
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, os.PathLike):
            value = {"file": value}
        if isinstance(value, Mapping):
            path = str(value.get("file"))
            if path.endswith(".cfl") and not {"header", "job"} & set(value) and not UPLOADED.fullmatch(path):
                value = {**value, "header": {"file": path.removesuffix(".cfl") + ".hdr"}}  # BART's other half
            if not {"sidecar", "job", "labels"} & set(value) and (
                facts := self._sidecar_of(value.get("file"), field)
            ):
                value = {**value, "sidecar": facts}
            # A subject that sets a region's file alone must not keep the names of the base's.
            for key, own in list(value.items()):
                if isinstance(own, str | os.PathLike) and (
                    image := re.fullmatch(r"(regions\..+)\.file", str(key))
                ):
                    value = {f"{image[1]}.sidecar": self._sidecar_of(own, image[1]), **value}
            # Another job's file is on the service already.
            kept = {"file": value["file"]} if "job" in value and isinstance(value.get("file"), str) else {}
            return {str(k): kept.get(k) or self.pack(v, f"{field}.{k}".lstrip(".")) for k, v in value.items()}
        if hasattr(value, "__array__") or isinstance(value, complex):
            return self._array(value, field)
        if isinstance(value, list | tuple | range):
            return self._list(value, field)
        raise field_error(field, f"is a {type(value).__name__}; give numbers, text, lists, arrays or paths")

    def _sidecar_of(self, image: object, field: str) -> dict[str, Any]:
        """What stands for the BIDS sidecar of an image, if it is a map of B0 or of regions and has one."""
        from spinsmith_workers.formats.label_table import table_paths
        from spinsmith_workers.formats.sidecar import FIELDS, sidecar_path

        if _REGION.search(field):
            tables = table_paths(os.fspath(image)) if isinstance(image, str | os.PathLike) else ()
            return next(filter(None, map(self.sidecar, tables)), {})
        name = re.sub(r"(\.choices)?(\.\d+)*$", "", field).rpartition(".")[2]
        beside = sidecar_path(str(image)) if name in FIELDS else None
        return self.sidecar(beside) if beside else {}

    def sidecar(self, name: str) -> dict[str, Any]:
        """The entries of a sidecar that tell how to read its image; none if there is no such file."""
        from spinsmith_workers.formats.sidecar import FAULT, sidecar_facts

        try:
            if name.endswith(".tsv"):
                return {"file": name} if self._local_path(name).is_file() else {}
            return sidecar_facts(path.read_bytes()) if (path := self._local_path(name)).is_file() else {}
        except OSError as error:
            return {FAULT: f"cannot be read ({error.strerror})"}

    def _local_path(self, name: str) -> Path:
        """A spec that was written on Windows runs anywhere."""
        paths = [self._folder / os.path.expanduser(n) for n in (name, name.replace("\\", "/"))]  # noqa: PTH111
        return next(filter(Path.exists, paths), paths[0])

    def _list(self, items: Iterable[Any], field: str) -> Any:
        if any(isinstance(item, complex) for item in items):
            return self._array(items, field)
        # A sweep over `b1.file` or `scanner` lists paths.
        paths = field.removesuffix(".choices").endswith((".file", ".scanner"))
        place = field.removesuffix(".choices")
        image = place.removesuffix(".file")
        if paths and any(self._sidecar_of(item, image) for item in items):
            mend = f"to read each file's own, list items of the form {{file: PATH}} for {image}"
            warnings.warn(f"{place} takes the files without their sidecars; {mend}", stacklevel=1)
        return [self.pack(item, place if paths else f"{field}.{n}") for n, item in enumerate(items)]

    def _array(self, value: Any, field: str) -> Any:
        import numpy as np

        array = np.asarray(value)
        if array.dtype.kind in "UO":
            plain = array.tolist()
            return self.pack(plain if plain is not value else object(), field)
        if array.dtype.kind not in "biufc":
            raise field_error(field, f"is an array of {array.dtype}; give numbers")
        # Fields that take a plain list, such as a range or a sweep, take a short vector too.
        short = array.ndim <= 1 and array.size <= _MAX_INLINE_VALUES and array.dtype.kind != "c"
        if short and (array.ndim == 0 or np.isfinite(array).all()):
            return self.pack(array.tolist(), field)
        stream = io.BytesIO()
        np.save(stream, array, allow_pickle=False)
        stream.seek(0)
        return {"file": self._store(re.sub(r"[^\w.]", "_", field)[-80:] + ".npy", stream)}

    def scanner(self, name: str, field: str) -> Any:
        """The description in the file that a spec names as its scanner."""
        path = self._folder / Path(name).expanduser()
        return Packer(path.parent, self._store).pack(read_scanner(path), field)

    def file(self, name: str, field: str) -> str:
        """What stands for the file that a spec names at `field`. A scanner's own files lose the patient's name."""
        from spinsmith_workers.formats.anonymous import anonymous
        from spinsmith_workers.formats.limits import FileError

        try:
            if uploaded := UPLOADED.fullmatch(name):
                path = self._local_copy(*uploaded.groups())
                if path is None:
                    return name
            else:
                path = self._local_path(name)
            if not (path.is_file() or path.is_dir()):
                fault = "is not a file" if path.exists() else "does not exist"
                raise field_error(field, f"{path} {fault}; paths start from {self._folder.resolve()}")
            if path not in self._stored:
                with anonymous(path) as (stored_name, stream):
                    self._stored[path] = self._store(stored_name, stream)
        except FileError as error:
            raise field_error(field, f"{name:.200} {error}") from None
        except (OSError, ValueError) as error:
            raise field_error(field, f"{name!r:.200} cannot be read ({error}); mend the path") from None
        return self._stored[path]

    def _local_copy(self, digest: str, name: str) -> Path | None:
        """The file that a result names by its upload, if it lies with the result, above it or here."""
        for path in (self._folder / name, self._folder.resolve().parent / name, Path(name)):
            if path.is_file():
                with path.open("rb") as stream:
                    if hashlib.file_digest(stream, "sha256").hexdigest() == digest:
                        return path
        return None


def _is_scanner_file(value: object, field: str) -> bool:
    if field.rpartition(".")[2] != "scanner":
        return False
    return isinstance(value, os.PathLike) or (
        isinstance(value, str) and value.lower().endswith(DOCUMENT_SUFFIXES)
    )
