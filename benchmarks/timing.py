"""What the benchmarks share: the clock and the table."""

import time
from collections.abc import Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits


def cpu_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Median processor time of `work` on one thread, after a first call that warms it up."""
    times = []
    with threadpool_limits(1):
        work()
        for _ in range(repeats):
            started = time.process_time()
            work()
            times.append(time.process_time() - started)
    return sorted(times)[len(times) // 2]


def multiplication_seconds(dtype: type) -> float:
    """The time of one multiply-add in a large BLAS product. No kernel beats its own count at this rate."""
    square = np.ones((800, 800), dtype)
    return cpu_seconds(lambda: square @ square) / 800**3


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table, ready for the docs."""
    for row in header, ["---"] * len(header), *rows:
        print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print(flush=True)
