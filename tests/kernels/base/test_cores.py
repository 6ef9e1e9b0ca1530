import threading

import pytest

from spinsmith_kernels.base.cores import spread, using_cores


def test_without_spare_cores_all_runs_in_the_callers_thread():
    assert spread(lambda _: threading.current_thread(), range(3)) == [threading.current_thread()] * 3


def test_calls_run_side_by_side_and_keep_their_order():
    all_there = threading.Barrier(3)

    def doubled(number):
        all_there.wait(30)
        return 2 * number

    with using_cores(3):
        assert spread(doubled, range(9)) == list(range(0, 18, 2))


@pytest.mark.parametrize(("cores", "inner"), [(2, 1), (3, 1), (4, 2)])
def test_nested_calls_share_the_cores(cores, inner):
    def threads_used(_):
        together = threading.Barrier(inner)
        return len(set(spread(lambda _: (together.wait(30), threading.get_ident())[1], range(4))))

    with using_cores(cores):
        assert spread(threads_used, range(2)) == [inner, inner]


def test_the_error_is_the_one_that_a_single_core_would_meet():
    second_failed = threading.Event()

    def failing(number):
        if number == 0:
            second_failed.wait(30)
        second_failed.set()
        raise ValueError(f"item {number}")

    with using_cores(2), pytest.raises(ValueError, match="item 0"):
        spread(failing, range(5))
