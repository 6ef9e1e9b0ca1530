import os
import sys
import time

import psutil
import pytest

from spinsmith_kernels.base.cores import using_cores
from spinsmith_kernels.base.figures import new_figure
from spinsmith_workers.framework import forks
from spinsmith_workers.framework.artifacts import render
from spinsmith_workers.framework.forks import in_forks
from spinsmith_workers.framework.report import Picture, Report
from spinsmith_workers.framework.spec import Spec

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_each_core_is_a_process_and_the_values_keep_their_order():
    with using_cores(3):
        numbers, processes = zip(*in_forks(lambda number: (number, os.getpid()), range(7)), strict=True)
    assert numbers == tuple(range(7))
    assert len(set(processes)) == 3
    assert [each for each in set(processes) if psutil.pid_exists(each)] == [os.getpid()]


@pytest.mark.parametrize("mishap", [lambda: os._exit(1), lambda: 1 / 0, lambda: time.sleep(600)])
def test_what_a_fork_fails_to_deliver_is_done_without_it(monkeypatch, mishap):
    monkeypatch.setattr(forks, "_LEAST_PATIENCE_S", 0.05)
    parent = os.getpid()
    with using_cores(2):
        assert in_forks(lambda number: -number if os.getpid() == parent else mishap(), [1, 2]) == [-1, -2]


def test_an_items_error_reaches_the_caller():
    with using_cores(2), pytest.raises(ZeroDivisionError):
        in_forks(lambda number: 1 / number, [1, 0])


def test_a_report_has_the_same_bytes_on_any_number_of_cores():
    def files(cores):
        pictures = [Picture(name, name, "", new_figure(1)) for name in "ab"]
        for slope, picture in enumerate(pictures):
            picture.figure.subplots().plot([0, slope])
        with using_cores(cores):
            return list(render(Spec(kind="any", vector_figures=True), Report({}, {}, pictures)).files.items())

    assert files(2) == files(1)
