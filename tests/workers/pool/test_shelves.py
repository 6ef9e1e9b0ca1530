import os
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytest

from spinsmith_kernels.base.shelf import kept, using_shelf
from spinsmith_workers.pool import shelves
from spinsmith_workers.pool.shelves import FolderShelf, MemoryShelf


@pytest.fixture(params=["memory", "folder"])
def shelf(request, tmp_path, monkeypatch):
    """It has room for two arrays of a thousand values."""
    for name in "MEMORY_BYTES", "FOLDER_BYTES":
        monkeypatch.setattr(shelves, name, 20_000)
    return MemoryShelf() if request.param == "memory" else FolderShelf(tmp_path / "shelf")


def test_a_full_shelf_drops_what_has_been_unused_for_longest(shelf, tmp_path):
    for key in "ab":
        shelf.put(key, np.full(1000, ord(key)))
    for path in tmp_path.glob("shelf/*"):  # The clock of a file system is coarse.
        os.utime(path, (1, 1))
    shelf.get("a")[:] = 0
    shelf.put("c", np.zeros(1000))
    shelf.put("too large", np.zeros(3000))
    assert [key for key in ("a", "b", "c", "too large") if shelf.get(key) is not None] == ["a", "c"]
    assert (shelf.get("a") == ord("a")).all()


def test_a_damaged_file_or_a_lost_folder_is_a_miss(tmp_path):
    FolderShelf(tmp_path).put("a", np.arange(100))
    assert FolderShelf(tmp_path).get("a")[-1] == 99
    for size in 200, 20, 0:
        os.truncate(tmp_path / "a", size)
        assert FolderShelf(tmp_path).get("a") is None
    (lost := FolderShelf(tmp_path / "gone/shelf")).put("a", np.arange(100))
    assert lost.get("a") is None


@dataclass(frozen=True)
class Nested:
    values: object

    @cached_property
    def derived(self):
        return object()


def test_the_key_has_all_that_the_arguments_hold_and_nothing_that_they_derive():
    calls, zeros = [], np.zeros(4)

    def number(_):
        calls.append(None)
        return np.array([len(calls)])

    unlike = [zeros, zeros + 1e-300, zeros.reshape(2, 2), zeros.view(int), 0, 0.0, "0", None]
    unlike += [[[], 0], [[0]], {"a": 0}, {"b": 0}, Nested(0)]
    arguments = [Nested((each,)) for each in unlike]
    with using_shelf(MemoryShelf()):
        first = [kept(number, each)[0] for each in arguments]
        assert all(each.derived for each in arguments)
        assert [kept(number, each)[0] for each in arguments] == first == [*range(1, len(unlike) + 1)]
        with pytest.raises(TypeError, match="cannot be part of a key"):
            kept(number, replace(arguments[0], values=lambda: 0))
    assert kept(number, arguments[0])[0] == len(unlike) + 1
