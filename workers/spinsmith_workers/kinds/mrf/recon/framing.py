"""How the frames of the data come from the pulses of the scan, and what to say when their numbers differ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy.sparse import csr_array

from spinsmith_kernels.mrf.recon.subspace import Signals
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES

MAX_WINDOW = 1000
_LIKELY_WINDOW = 128
"""A window spans at most a turn or two of the arms, of which 48 are usual."""
_ROUND_COUNT = 50
"""People shorten a published schedule to a multiple of this; windows and dropped frames leave odd numbers."""


class WindowSpec(Section):
    """Each frame is the mean of some consecutive pulses."""

    pulses: int = Field(default=1, ge=1, le=MAX_WINDOW)
    """So many make a frame."""
    step: int = Field(default=1, ge=1, le=MAX_WINDOW)
    """From one frame's first pulse to the next one's: 1 for a sliding window, `pulses` for bins."""
    skip: int = Field(default=0, ge=0, le=MAX_PULSES)
    """Pulses before the first frame's, which were played but are not in the data."""


@dataclass(frozen=True)
class Framing:
    """Windows over so many `pulses`, each of which fills `repeats` rows of the data."""

    pulses: int
    window: WindowSpec
    repeats: int = 1
    magnitude: bool = False

    @property
    def frames(self) -> int:
        """The length of the data's axis of time."""
        return len(self._starts)

    @property
    def is_plain(self) -> bool:
        """Whether each pulse is one frame."""
        return self.frames == self.pulses and self.window == WindowSpec()

    def of(self, signals: Signals) -> Signals:
        """The model of the frames, from that of the pulses."""
        means = None if self.is_plain else self._means()

        def framed(tissues: Any) -> NDArray[Any]:
            found = signals(tissues) if means is None else np.ascontiguousarray(signals(tissues) @ means.T)
            return np.abs(found) if self.magnitude else found

        return framed

    def per_pulse(self, courses: NDArray[Any]) -> NDArray[Any]:
        """Time courses (count, frames), spread back over the pulses."""
        return courses if self.is_plain else np.asarray(courses @ self._means())

    def per_frame(self, values: NDArray[Any]) -> NDArray[Any]:
        """The value that each frame's first pulse has."""
        return values[self._starts]

    def mend(self, frames: int, *, series: bool) -> str:
        """The likely reasons why the data have so many `frames`, each with its field."""
        pulses, window = self.pulses, self.pulses - frames + 1
        if not self.is_plain:
            return "check window and readouts_per_frame"
        if frames > pulses:
            if frames % pulses:
                return "give the whole schedule, or drop the readouts that are no frames"
            return (
                f"if each pulse has {frames // pulses} rows in a run, set readouts_per_frame; "
                "if the whole train was played so often, set protocol.shots"
            )
        reasons = []
        if series and window <= _LIKELY_WINDOW:
            reasons.append(f'if the frames are a sliding window, add "window": {{"pulses": {window}}}')
        if pulses % frames == 0 and (width := pulses // frames) <= _LIKELY_WINDOW:
            bins = f'"window": {{"pulses": {width}, "step": {width}}}'
            reasons.append(f"if each frame gathers {width} pulses, add {bins}")
        if frames % _ROUND_COUNT == 0 and not (series and reasons):
            reasons.append(f"if the scan played only the first {frames} pulses, set schedule.pulses to that")
        if pulses - frames <= _LIKELY_WINDOW or not reasons:
            reasons.append(f'if the first frames were dropped, add "window": {{"skip": {pulses - frames}}}')
        return "; ".join(reasons)

    @property
    def _starts(self) -> NDArray[np.int64]:
        window = self.window
        return np.repeat(np.arange(window.skip, self.pulses - window.pulses + 1, window.step), self.repeats)

    def _means(self) -> Any:
        width = self.window.pulses
        columns = (self._starts[:, None] + np.arange(width)).ravel()
        shares = np.full(columns.size, 1 / width, np.float32)
        return csr_array((shares, columns, width * np.arange(self.frames + 1)), (self.frames, self.pulses))
