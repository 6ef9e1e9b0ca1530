"""Numba's disk cache, made to notice a change anywhere in this package, and to do without a writable folder.

Machine code holds what a kernel takes from other modules: constants, inlined functions and other kernels. Numba
looks only at the kernel's own file, so after an upgrade it would go on giving the old numbers.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any, Self

import llvmlite
import numba
from numba.core import caching
from numba.core.runtime import rtsys

from spinsmith_kernels.base.cache_files import CacheFiles


def _digest(folder: Traversable) -> bytes:
    """Of the names and contents of the source files. An installer does not keep their times."""
    digest = hashlib.sha256()
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            digest.update(entry.name.encode() + _digest(entry))
        elif entry.name.endswith(".py") and entry.is_file():
            digest.update(entry.name.encode() + hashlib.sha256(entry.read_bytes()).digest())
    return digest.digest()


_PACKAGE = _digest(resources.files("spinsmith_kernels"))


class _TemporaryLocator:
    """The user's own folder among the temporary files, for when neither the package nor the home can be written."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._line, self._py_file = function.__code__.co_firstlineno, file
        self._folder = f"{tempfile.gettempdir()}/spinsmith-kernels-{os.getuid()}"

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self | None:
        with contextlib.suppress(OSError):
            (locator := cls(function, file)).ensure_cache_path()
            return locator
        return None

    def get_cache_path(self) -> str:
        return f"{self._folder}/{hashlib.sha256(os.fsencode(self._py_file)).hexdigest()[:16]}"

    def get_source_stamp(self) -> float:
        return os.path.getmtime(self._py_file)  # noqa: PTH204

    def get_disambiguator(self) -> str:
        return str(self._line)

    def ensure_cache_path(self) -> None:
        with contextlib.suppress(FileExistsError):
            os.mkdir(self._folder, 0o700)  # noqa: PTH102
        found = os.lstat(self._folder)
        # What is in a cache gets run, so nobody else may have been able to write there.
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
            raise PermissionError(f"{self._folder} is not private")
        os.makedirs(self.get_cache_path(), exist_ok=True)  # noqa: PTH103


class _Places(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _TemporaryLocator)

    def reduce(self, compiled: Any) -> tuple[Any, ...]:
        """Loading a callee's environment imports its module of Numba's compiler. An empty one is never used."""
        *parts, environments = super().reduce(compiled)
        return *parts, tuple(each for each in environments if each.consts)


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The machine code of one function, for each of its signatures and each type of processor."""

    _impl_class = _Places

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._is_ours = function.__module__.startswith("spinsmith_kernels.")
        # The times of our own files do not count, since the layers of an image round them.
        own_file = None if self._is_ours else self._impl.locator.get_source_stamp()
        stamp = _PACKAGE, own_file, numba.__version__, llvmlite.__version__
        self.files = self._cache_file = CacheFiles(f"{self._cache_path}/{self._impl.filename_base}", stamp)

    def key(self, signature: Any, context: Any) -> object:
        """What `files` keeps a signature under."""
        return self._index_key(signature, context.codegen())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import its whole compiler, for half a second. Our machine code needs only its run time."""
        if not self._is_ours:
            return super().load_overload(signature, context)
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # On a full disk the kernel still runs.
            super().save_overload(signature, compiled)


def cache_of(function: Callable[..., Any]) -> KernelCache | None:
    """The cache for a kernel. If no folder can be written there is none, and each process compiles."""
    try:
        return KernelCache(function)
    except RuntimeError:
        return None
