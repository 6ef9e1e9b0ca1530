"""How far a running job is and how long it has left, also in the middle of a round."""

import math
import time

from spinsmith_service.records import LiveProgress, Standing
from spinsmith_workers.framework.job import Progress

_REPORT_SHARE = 0.05
"""The part of the progress bar that is kept for the report, which a kind's units of work leave out."""
_FIRST_ROUND_S = 10.0
"""The guess for a round with none before it. Loading or compiling the kernels takes about as long."""


class Pace:
    """A kind counts its work after each round. Within one, the share done is a guess that never falls."""

    def __init__(self, stored: Standing) -> None:
        self._standing = stored
        self._began = time.monotonic()
        self._origin = self._began - stored.elapsed_s
        self._mark: tuple[float, int] | None = None
        self._round_s: float | None = None
        self._fraction = self._start = self._span = 0.0

    def begin_round(self, progress: Progress, tasks: int) -> Standing:
        """The standing at the start of a round. One without tasks makes the report."""
        now, done, total = time.monotonic(), int(progress.done), int(progress.total)
        step = done - self._standing.progress.done
        if step > 0:
            self._round_s = now - self._began
        else:
            step = min(tasks, total - done)
        scale = (1 - _REPORT_SHARE) / max(total, done, 1)
        self._start, self._span = done * scale, max(min(step, total - done), 0) * scale
        if not tasks:
            self._start, self._span, self._round_s = 1 - _REPORT_SHARE, _REPORT_SHARE, None
        self._began = now
        self._standing = Standing(
            progress=LiveProgress(done=done, total=total, fraction=0),
            best=progress.best,
            best_label=progress.label,
            remaining_s=self._remaining_s(now, done, total),
        )
        return self._at(0, 0)

    def standing(self, tasks_done: float = 0) -> Standing:
        """The standing at this moment, when a share of the round's tasks is done."""
        waited_s = time.monotonic() - self._began
        # Time alone moves it too, ever more slowly, so that it neither stalls nor passes the round's end.
        by_time = 1 - 1 / math.sqrt(1 + waited_s / (self._round_s or _FIRST_ROUND_S))
        return self._at(tasks_done + (1 - tasks_done) * by_time, waited_s)

    def _at(self, of_round: float, waited_s: float) -> Standing:
        old = self._standing
        self._fraction = max(self._fraction, self._start + self._span * of_round)
        done, total = old.progress.done, old.progress.total
        changes = {
            "progress": LiveProgress(done=done, total=total, fraction=round(self._fraction, 6)),
            "elapsed_s": round(time.monotonic() - self._origin, 3),
        }
        if old.remaining_s is not None:
            changes["remaining_s"] = round(max(old.remaining_s - min(waited_s, self._round_s or 0), 0), 1)
        return old.model_copy(update=changes)

    def _remaining_s(self, now: float, done: int, total: int) -> float | None:
        """From the pace since this lease's first round, which also pays for compiling and setting up."""
        if self._mark is None:
            if done > self._standing.progress.done:
                self._mark = now, done
            return None
        since, done_then = self._mark
        return max(total - done, 0) * (now - since) / (done - done_then) if done > done_then else None
