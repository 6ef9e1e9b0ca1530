"""The storage contract, on a real Valkey."""

import contextlib
import io
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from spinsmith_service import catalog
from spinsmith_service.database import Database, key
from spinsmith_service.errors import StartError
from spinsmith_service.files import CHUNK_BYTES
from spinsmith_service.folder import StateFolder
from spinsmith_service.housekeeping import Housekeeper
from spinsmith_service.leases import Leases
from spinsmith_service.records import About, Ending, Progress, Standing
from spinsmith_service.redis_files import RedisFiles
from spinsmith_service.store import Store, Submission, new_id
from spinsmith_service.upload_parts import UploadParts
from spinsmith_service.valkey import EmbeddedValkey


@pytest.fixture(scope="module")
def valkey(tmp_path_factory):
    with contextlib.closing(EmbeddedValkey(tmp_path_factory.mktemp("a 'folder' with spaces"))) as server:
        yield server


@pytest.fixture
def database(valkey):
    with contextlib.closing(Database(valkey.url)) as connection:
        connection.open(patience_s=10)
        connection.client.flushall()
        yield connection
        connection.client.flushall()


@pytest.fixture
def store(database):
    return Store(database, max_queued=1000)


def add(store, kind="walk", uploads=()):
    return store.add_job(new_id(), Submission("job", {"kind": kind}), uploads, About(kind=kind))


def after(rounds):
    return rounds, b"state %d" % rounds, Standing(progress=Progress(done=rounds, total=9)), None


def expired_lease(database):
    lease = Leases(database, lease_s=0.001).claim()
    time.sleep(0.005)
    return lease


def test_schedulers_never_take_the_same_job(database, store):
    ids = [add(store) for _ in range(60)]
    leases = Leases(database, 10)
    with ThreadPoolExecutor(6) as threads:
        taken = threads.map(lambda _: [lease.job_id for lease in iter(leases.claim, None)], range(6))
    assert sorted(job_id for some in taken for job_id in some) == sorted(ids)


def test_a_late_heartbeat_keeps_a_job_that_nobody_took(database, store):
    job_id, leases = add(store), Leases(database, 10)
    lease = expired_lease(database)
    assert leases.renew([lease]) == set()
    assert leases.reap() == []
    assert leases.save(lease, *after(1))
    assert store.job(job_id).state == "running"


def test_an_old_owner_is_fenced_off(database, store):
    job_id, leases = add(store), Leases(database, 10)
    old = expired_lease(database)
    leases.save(old, *after(1))
    assert leases.reap() == [job_id]
    new = leases.claim()
    before = store.job(job_id)
    assert not leases.save(old, *after(2))
    assert not leases.finish(old, Ending(error="late"), Standing())
    assert leases.renew([old, new]) == {old.token}
    leases.release(old)
    assert store.job(job_id) == before
    assert leases.checkpoint(new) == (1, b"state 1")


def test_a_write_that_is_repeated_counts_once(database, store):
    leases, job_id = Leases(database, 10), new_id()
    for _ in range(2):
        store.add_job(job_id, Submission("job", {}), [], About(kind="walk"))
    lease = leases.claim()
    assert all(leases.save(lease, *after(rounds)) for rounds in (0, 1, 1, 2, 1, 2))
    assert [point.done for point in store.history(job_id, 0, 10)] == [1, 2]
    assert all(leases.finish(lease, Ending(), Standing()) for _ in range(2))
    assert store.counts() == {"queued": 0, "running": 0, "succeeded": 1, "failed": 0, "cancelled": 0}


def test_a_cancelled_job_cannot_be_finished(database, store):
    job_id, leases = add(store), Leases(database, 10)
    lease = leases.claim()
    store.cancel("job", job_id)
    assert not leases.finish(lease, Ending(), Standing())
    assert store.job(job_id).state == "cancelled"


def test_lanes_take_turns(database, store):
    first, second, other = add(store), add(store), add(store, "other")
    leases = Leases(database, 10)
    assert leases.claim(skip_lanes=["kind:walk", "kind:other"]) is None
    taken = [leases.claim().job_id for _ in range(3)]
    assert {*taken[:2]} == {first, other}
    assert taken[2] == second


def test_strikes_mark_a_suspect_until_it_finishes_a_round(database, store):
    add(store)
    leases = Leases(database, 10)
    for strikes in range(2):
        assert leases.claim(take_suspect=False).strikes == strikes
        leases.reap(everything=True)
    assert leases.claim(take_suspect=False) is None
    lease = leases.claim()
    leases.save(lease, *after(1))
    leases.release(lease)
    assert leases.claim().strikes == 0


@pytest.mark.parametrize(("second", "stands_for"), [("one", ["one"]), ("other", [])])
def test_a_job_that_other_code_has_resumed_stands_for_no_recipe(database, store, second, stands_for):
    leases = Leases(database, 10)
    store.add_campaign(Submission("campaign", {}), [], {new_id(): About(kind="k")}, name=None, rank_by=None)
    for recipe in "one", second:
        leases.reap(everything=True)
        leases.save(lease := leases.claim(), *after(1), recipe)
    leases.finish(lease, Ending(artifacts=["a"]), Standing())
    assert [recipe for recipe in ("one", "other") if store.with_recipe(recipe)] == stands_for


def test_json_is_stored_as_it_is(store):
    document = {"empty": [], "none": {}, "digits": 0.1 + 0.2, "large": 2**62 + 1}
    job_id = store.add_job(new_id(), Submission("job", document), [], About(kind="k", parameters=document))
    assert store.document("job", job_id) == store.job(job_id).parameters == document


def test_deleting_leaves_only_counters_and_tombstones(database, store, tmp_path):
    leases, upload = Leases(database, 10), "a" * 64
    members = {new_id(): About(kind="walk") for _ in range(3)}
    submission = Submission("campaign", {}, "key")
    campaign_id = store.add_campaign(submission, [upload], members, name=None, rank_by=None)
    lease, files = leases.claim(), RedisFiles(database)
    leases.save(lease, *after(1))
    files.keep_upload(upload, io.BytesIO(b"1"))
    files.write_artifacts(lease.job_id, lease.token, {"a": b"2"})
    store.cancel("campaign", campaign_id)
    store.delete("campaign", campaign_id)
    folder = StateFolder(tmp_path)
    with contextlib.closing(
        Housekeeper(database, folder, files, False, store, UploadParts(folder, 1))
    ) as housekeeper:
        housekeeper.sweep()
    assert {name.decode() for name in database.client.scan_iter()} == {
        key("number"),
        key("revision"),
        key("changes"),
    }


def test_an_upload_stays_while_it_is_fresh_or_in_use(database, store):
    fresh, used, stale = "a" * 64, "b" * 64, "c" * 64
    add(store, uploads=[used])
    for upload, keep_ms in (fresh, 10**6), (used, 0), (stale, 0):
        database.change("keep_upload", upload, keep_ms)
    assert database.change("expire_uploads") == [stale.encode()]


def test_data_of_a_later_release_are_refused(database, tmp_path):
    database.client.set(key("format_version"), 2)
    with pytest.raises(StartError, match="newer Spinsmith"):
        database.open(patience_s=0)
    (tmp_path / "spinsmith.json").write_text('{"format_version": 2, "id": "x"}')
    with pytest.raises(StartError, match="newer Spinsmith"):
        StateFolder(tmp_path)


@pytest.mark.parametrize("place", ["folder", "redis"])
def test_files_come_back_whole_and_each_attempt_has_its_own(database, tmp_path, place):
    folder = StateFolder(tmp_path)
    files = folder if place == "folder" else RedisFiles(database)
    large = random.Random(0).randbytes(2 * CHUNK_BYTES + 1)
    with folder.new_upload() as draft:
        draft.write(large)
        assert files.upload(draft.digest) is None
        files.keep_upload(draft.digest, draft.stream)
    assert b"".join(files.upload(draft.digest).chunks) == large
    assert files.upload(draft.digest).read(CHUNK_BYTES - 3, 10) == large[CHUNK_BYTES - 3 : CHUNK_BYTES + 7]
    (written := tmp_path / "written").write_bytes(large)
    files.write_artifacts("job", "new", {"large": written, "empty": b""})
    files.write_artifacts("job", "old", {"large": b"late"})
    assert files.attempts("job") == {"old", "new"}
    files.remove_artifacts("job", "old")
    assert files.artifact("job", "old", "large") is None
    for name, content in ("large", large), ("empty", b""):
        download = files.artifact("job", "new", name)
        assert (download.size_bytes, b"".join(download.chunks)) == (len(content), content)
    files.remove_artifacts("job")
    files.remove_upload(draft.digest)
    assert (files.attempts("job"), files.upload(draft.digest)) == (set(), None)


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_a_search_agrees_with_a_naive_one_over_all_its_pages(database, store, monkeypatch, is_rebuilt):
    monkeypatch.setattr(catalog, "_MOST_PAGES_READ", 2)
    rng, stored = random.Random(0), []

    def about(**shared):
        return About(name=rng.choice([None, "A\nb", "bc", "abc", "rare" * (rng.random() < 0.1)]), **shared)

    for _ in range(60):
        shared = {"kind": rng.choice(["a", "ab"]), "tags": rng.sample("xyz", rng.randrange(3))}
        if rng.random() < 0.2:
            members = {new_id(): about(**shared) for _ in range(rng.choice([1, 150]))}
            made = store.add_campaign(
                Submission("campaign", {}), [], members, name=about(**shared).name, rank_by=None
            )
            jobs = [job.id for job in store.members(made)]
        else:
            jobs = [made := store.add_job(new_id(), Submission("job", {}), [], about(**shared))]
        if rng.random() < 0.5:
            store.cancel("job", job_id := rng.choice(jobs))
            if rng.random() < 0.3:
                store.delete("job", job_id)
        stored += (
            [(store.campaign(made), store.members(made))]
            if made not in jobs
            else [(j, [j]) for j in store.find(jobs)]
        )
    if is_rebuilt:
        database.client.delete(*database.client.keys(f"{catalog.CATALOG}*"))
    store.catalog.complete()

    for _ in range(60):
        choices = {"q": [None, "B", "abc", "rare"], "kind": [None, "a"], "tags": [(), "x", "xy"]}
        choices |= {"state": [None, "queued", "cancelled"], "gives": ["jobs", "campaigns", "both"]}
        search = catalog.CatalogQuery(**{name: rng.choice(values) for name, values in choices.items()})

        def passes(item, s=search):
            states = (
                {k for k, count in item.counts.items() if count} if hasattr(item, "counts") else {item.state}
            )
            named = (s.q or "").lower() in (item.name or "").lower()
            return (
                named
                and s.kind in (None, item.kind)
                and set(s.tags) <= set(item.tags)
                and s.state in {None, *states}
            )

        if search.gives == "jobs":
            expected = [job for _, jobs in stored for job in jobs if passes(job)]
        else:
            expected = [item for item, jobs in stored if any(map(passes, [item, *jobs]))]
            expected = [item for item in expected if search.gives == "both" or hasattr(item, "counts")]
        limit = rng.choice([3, 100])
        found, below = store.search(search, limit)
        while below:
            more, below = store.search(search, limit, below)
            assert more
            found += more
        assert found == expected[::-1], search
