import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

from spinsmith_workers.framework.spec import Section


def test_two_specs_derive_their_values_at_the_same_time():
    both = threading.Barrier(2)

    class Maps(Section):
        @cached_property
        def place(self):
            return both.wait(timeout=30)

    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(lambda _: Maps().place, range(2))) == [0, 1]
