import subprocess
import sys

import pytest

from spinsmith_kernels.base.cache_files import CacheFiles

CLAIM = """
import sys
from spinsmith_kernels.base.cache_files import CacheFiles

with CacheFiles(sys.argv[1], "now").claimed("key", 0) as is_ours:
    print(is_ours, flush=True)
    input()
"""


@pytest.fixture
def files(tmp_path):
    return CacheFiles(str(tmp_path / "kernel"), "now")


def test_each_key_has_its_value_until_the_stamp_changes(files, tmp_path):
    files.save("a", 1)
    files.save("b", 2)
    assert [files.load(key) for key in "abc"] == [1, 2, None]
    (later := CacheFiles(str(tmp_path / "kernel"), "later")).save("a", 3)
    assert [later.load("a"), later.load("b"), files.load("a")] == [3, None, None]
    assert len(list(tmp_path.iterdir())) == 2


def test_a_file_that_is_cut_short_anywhere_counts_as_missing(files, tmp_path):
    files.save("key", "value")
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        assert not files.holds("key")


def test_a_claim_holds_against_other_processes_and_ends_when_its_own_is_killed(files, tmp_path):
    command = [sys.executable, "-c", CLAIM, tmp_path / "kernel"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as other:
        assert other.stdout.readline() == "True\n"
        with files.claimed("key", 0.05) as same, files.claimed("other key", 0) as different:
            assert (same, different) == (False, True)
        other.kill()
    with files.claimed("key", 0) as is_ours:
        assert is_ours
        assert not files.holds("key")


def test_a_folder_that_has_gone_holds_nobody_up(tmp_path):
    with CacheFiles(str(tmp_path / "gone" / "kernel"), "now").claimed("key", 60) as is_ours:
        assert is_ours
