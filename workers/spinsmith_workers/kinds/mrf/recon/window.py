"""The `window` of a reconstruction, and what to say when the data have another number of frames than the scan."""

from pydantic import Field

from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.schedule import MAX_PULSES
from spinsmith_workers.framework.spec import Section

MAX_WINDOW = 1000
_LIKELY_WINDOW = 128
"""A window spans at most a turn or two of the arms, of which 48 are usual."""
_ROUND_COUNT = 50
"""People shorten a published schedule to a multiple of this; windows and dropped frames leave odd numbers."""


class WindowSpec(Section):
    """Each frame is the mean of some consecutive pulses."""

    pulses: int = Field(default=1, ge=1, le=MAX_WINDOW)
    """The number of consecutive pulses whose mean is one frame."""
    step: int = Field(default=1, ge=1, le=MAX_WINDOW)
    """The pulses from the start of one frame to that of the next. It is 1 for a sliding window, and equal to `pulses`
    for bins."""
    skip: int = Field(default=0, ge=0, le=MAX_PULSES)
    """The number of pulses at the start that were played, but are not in the data."""


def likely_mends(framing: Framing, frames: int, *, series: bool) -> str:
    """The likely reasons why the data have so many `frames`, each with its field."""
    pulses, window = framing.pulses, framing.pulses - frames + 1
    if not framing.is_plain:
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
