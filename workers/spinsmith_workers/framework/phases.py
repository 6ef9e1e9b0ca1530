"""The phase of a complex array that comes in two parts. Its unit is stated; its values only raise a query."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

TURN = {"phase_rad": 2 * math.pi, "phase_deg": 360.0}
_MOST_TURNS = 4
"""More than an unwrapped map spans, and less than the numbers of any scanner when they are read as degrees."""
_MOST_WEIGHTS = 128
"""So few phases may be a coil's mode, which runs on past a turn in whole degrees."""
_FILLED = 0.02
"""Of a turn. The wrapped phases of an image come at least so near to both ends of their range."""
_RADIANS = 2.5, 6.3
"""Where the largest of wrapped phases lies in radians. No coil's channels are so alike in degrees."""
_MEANT = 'give it "scale": 1'


@dataclass(frozen=True)
class _Coding:
    """Numbers from `low` to `high` that stand for one turn, with `zero` for no phase."""

    name: str
    low: float
    high: float
    zero: float = 0

    def mend(self, turn: float, sign: float) -> str:
        scale = sign * turn / (self.high - self.low)
        offset = f', "offset": {-self.zero * scale:.7g}' if self.zero else ""
        return f'for {self.name}, give it "scale": {scale:.7g}{offset}'


_CODINGS = (
    _Coding("2048 plus 10 a degree, as in Siemens' B1 maps", 248, 3848, 2048),
    _Coding("-4096 to 4096 for a turn", -4096, 4096),
    _Coding("0 to 4095 for a turn", 0, 4096, 2048),
    _Coding("-2048 to 2048 for a turn", -2048, 2048),
    _Coding("tenths of a degree", -1800, 1800),
    _Coding("tenths of a degree from 0", 0, 3600),
    _Coding("milliradians", -1000 * math.pi, 1000 * math.pi),
    _Coding("milliradians from 0", 0, 2000 * math.pi),
    _Coding("hundredths of a degree", -18_000, 18_000),
    _Coding("hundredths of a degree from 0", 0, 36_000),
    _Coding("-32768 to 32767 for a turn", -32_768, 32_768),
    _Coding("0 to 65535 for a turn", 0, 65_536, 32_768),
)


def check_phase(name: str, phase: NDArray[Any], source: Any, is_image: bool) -> None:
    """Raise a `ValueError` with the mend, if the values of `source` seem not to be in the unit of their `name`."""
    stated = source if isinstance(source, dict) else {}
    scale, offset = float(stated.get("scale", 1)), float(stated.get("offset", 0))
    # A zero is as often the background as a phase.
    values = phase[np.isfinite(phase) & (phase != 0)]
    if ("scale" in stated and scale == 1) or not scale or not values.size:
        return
    low, high = float(values.min()), float(values.max())
    peak, is_whole = max(-low, high), np.array_equal(values, np.round(values))
    is_map = phase.size > _MOST_WEIGHTS and (is_image or np.squeeze(phase).ndim > 2)
    found = f"{name} runs from {low:.6g} to {high:.6g}"
    if name == "phase_rad":
        if peak <= _MOST_TURNS * TURN[name]:
            return
        if peak <= 360 and scale == 1 and not (is_whole and low > 0 and 250 < high <= 256):
            raise ValueError(
                f"{found}, which looks like degrees; if so, call it phase_deg. If it is unwrapped radians, {_MEANT}"
            )
    elif is_map and scale == 1 and not is_whole and _RADIANS[0] < peak < _RADIANS[1]:
        raise ValueError(f"{found}, which looks like radians; call it phase_rad. If it is degrees, {_MEANT}")
    elif not _beyond_degrees(phase, peak, is_whole, is_map, is_typed=not stated):
        return
    ends = sorted((end - offset) / scale for end in (low, high))
    raise ValueError(f"{found}, {_likely_coding(ends[0], ends[1], TURN[name], scale)}")


def _beyond_degrees(phase: NDArray[Any], peak: float, is_whole: bool, is_map: bool, is_typed: bool) -> bool:
    if is_map and is_whole:
        return peak > 360
    if peak <= _MOST_TURNS * 360 or (phase.size <= _MOST_WEIGHTS and (is_typed or not is_whole)):
        return False
    # The unwrapped phase of a waveform may reach anywhere, but it gets there from zero in small steps.
    steps = np.abs(np.diff(phase.astype(np.float32), axis=int(np.argmax(phase.shape))))
    return bool(np.any(steps > 360) or not np.any(np.abs(phase) < 360))


def _likely_coding(low: float, high: float, turn: float, scale: float) -> str:
    """Names one coding only if the values fill its range, since a part of one range fits several."""
    sign = math.copysign(1, scale)
    fitting = [coding for coding in _CODINGS if coding.low - 1 <= low and high <= coding.high + 1]
    for coding in fitting:
        if max(low - coding.low, coding.high - high) < _FILLED * (coding.high - coding.low):
            return f"which looks like a scanner's integers; {coding.mend(turn, sign)}"
    rule = f'find out how many of its units make a turn, and give it a "scale" of {turn:.7g} over that number'
    examples = "; ".join(coding.mend(turn, sign) for coding in fitting[:3])
    unknown = f"which may be a scanner's integers, whose range does not tell their unit; {rule}"
    return (
        f"{unknown}{f' ({examples})' if examples else ''}. If it is an unwrapped phase in its unit, {_MEANT}"
    )
