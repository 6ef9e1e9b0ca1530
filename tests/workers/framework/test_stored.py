"""Arrays by reference, in a depot on this machine and in one that a porter serves."""

from dataclasses import dataclass

import numpy as np
import pytest

from spinsmith_workers.formats import depot
from spinsmith_workers.formats.depot import DepotFullError, FolderDepot, using
from spinsmith_workers.framework import checkpoint
from spinsmith_workers.framework.stored import StoredArray, fetched, is_whole, produced, put_away
from spinsmith_workers.pool import far_depot
from spinsmith_workers.pool.far_depot import FarDepots, Porter
from tests.service.toys import Walk, WalkJob, WalkSpec

VALUES = np.arange(60_000.0).reshape(30, 40, 50)


@dataclass(frozen=True)
class Pair:
    large: np.ndarray
    rest: tuple


def test_large_arrays_become_references_which_are_cut_without_being_read(tmp_path):
    with using(FolderDepot(tmp_path)):
        kept = put_away([Pair(VALUES, (VALUES, VALUES[0, 0], "text"))])[0]
        assert isinstance(kept.large, StoredArray)
        assert isinstance(kept.rest[1], np.ndarray)
        (file,) = tmp_path.iterdir()
        np.testing.assert_array_equal(np.load(file), VALUES)
        np.testing.assert_array_equal(fetched({"part": kept.large[5:20][-3:]})["part"], VALUES[17:20])
        fetched(kept).large[:] = 0
        np.testing.assert_array_equal(fetched(kept).rest[0], VALUES)


def test_an_array_that_a_task_hands_on_is_not_written_again(tmp_path):
    with using(FolderDepot(tmp_path)):
        kept, known = put_away(VALUES), {}
        assert put_away(fetched(kept, known), known) == kept


@pytest.mark.parametrize("spoil", [lambda data: data[:-4096], lambda data: data[:-4096] + bytes(4096)])
def test_a_file_that_did_not_all_reach_the_disk_is_noticed(tmp_path, spoil):
    with using(store := FolderDepot(tmp_path)):
        name = put_away(VALUES).name
    assert is_whole(store, name)
    (tmp_path / name).write_bytes(spoil((tmp_path / name).read_bytes()))
    assert not is_whole(store, name)


def test_a_full_disk_leaves_no_draft(tmp_path, monkeypatch):
    monkeypatch.setattr(depot, "_RESERVE_BYTES", 2**70)
    with using(FolderDepot(tmp_path)), pytest.raises(DepotFullError):
        put_away(VALUES)
    assert not list(tmp_path.iterdir())


def test_a_large_file_of_a_report_stays_in_the_depot(tmp_path):
    with using(FolderDepot(tmp_path)):
        assert produced(lambda stream: stream.write(b"small")) == b"small"
        name = produced(lambda stream: stream.write(VALUES.data)).name
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [(name, VALUES.tobytes())]


def test_the_state_of_any_kind_may_outgrow_redis(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_LARGEST_BYTES", 10_000)
    job = WalkJob(WalkSpec(kind="walk"))
    with using(FolderDepot(tmp_path)):
        data = checkpoint.encode(job, Walk(1, VALUES, 1), files := set())
        np.testing.assert_array_equal(checkpoint.decode(job, data).position, VALUES, strict=True)
    assert len(data) < 1000
    assert files == checkpoint.files_of(data) == {path.name for path in tmp_path.iterdir()}


class Network:
    """The service's folder is `real`, where the workers' machines have nothing at `named`."""

    def __init__(self, root):
        self.root, self.real, self.named, self.reads = root, root / "real", root / "absent/job", 0
        self.real.mkdir()

    def machine(self, name):
        return FarDepots(self.ask, self.root / name)

    def ask(self, method, folder, *arguments):
        self.reads += method == "read"
        return getattr(Porter(), method)(str(self.real), *arguments)


def test_an_array_crosses_once_to_each_machine_and_goes_when_the_service_drops_it(tmp_path, monkeypatch):
    monkeypatch.setattr(far_depot, "PIECE_BYTES", 100_000)
    network = Network(tmp_path)
    first, second = network.machine("first"), network.machine("second")
    with using(first.depot_of(network.named)):
        kept = put_away(VALUES)
        np.testing.assert_array_equal(fetched(kept[3:]), VALUES[3:])
    assert is_whole(FolderDepot(network.real), kept.name)
    assert network.reads == 0
    for _ in range(2):
        with using(second.depot_of(network.named)):
            np.testing.assert_array_equal(fetched(kept[15:]), VALUES[15:])
        second.tidy()
    assert network.reads == 3
    (network.real / kept.name).unlink()
    first.tidy()
    assert [path.name for path in first.copies.glob("*/*")] == ["origin"]
    network.real.rmdir()
    second.tidy()
    assert not list(second.copies.iterdir())
