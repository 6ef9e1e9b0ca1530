import pytest

from spinsmith_kernels.base.cores import usable_cores, using_cores
from spinsmith_workers.framework import loan
from spinsmith_workers.framework.loan import CoreLoan


def test_a_task_gets_more_cores_as_the_machine_falls_idle_and_never_less_than_its_share(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(loan, "_LOAD", load := tmp_path / "loadavg")
    with using_cores(CoreLoan(share=2, most=8).cores_now):
        for running, cores in (50, 2), (8, 2), (3, 6), (1, 8):
            load.write_text(f"0.5 0.4 0.3 {running}/412 1234\n")
            assert usable_cores() == cores


@pytest.mark.parametrize("text", [None, "", "0.00 0.00 0.00 0/0 0\n"])
def test_a_system_that_does_not_tell_its_load_gives_the_share(tmp_path, monkeypatch, text):
    monkeypatch.setattr(loan, "_LOAD", load := tmp_path / "loadavg")
    if text is not None:
        load.write_text(text)
    assert CoreLoan(share=2, most=8).cores_now() == 2
