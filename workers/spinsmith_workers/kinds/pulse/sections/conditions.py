"""The conditions under which a pulse is played: errors of the fields, and relaxation."""

import itertools
import math
from typing import Annotated

import numpy as np
from pydantic import Field

from spinsmith_kernels.pulse.waveform import NOMINAL, Condition
from spinsmith_workers.framework.spec import Section
from spinsmith_workers.sections.ranges import OrderedRanges

_Scale = Annotated[float, Field(ge=0.5, le=1.5)]
_Offset = Annotated[float, Field(ge=-5000, le=5000)]
_Delay = Annotated[float, Field(ge=-100, le=100)]
_MAX_POINTS = 9


class Robustness(OrderedRanges):
    """Ranges, each as [low, high], over which the tolerances must hold."""

    b1_scale: tuple[_Scale, _Scale] = (1.0, 1.0)
    """The range of B1 over its nominal value, as `[low, high]`."""
    off_resonance_hz: tuple[_Offset, _Offset] = (0.0, 0.0)
    """The range of off-resonance, as `[low, high]`. The tolerances stay in place while the slices move, so the range
    must move a slice by much less than the width of its flank."""
    gradient_delay_us: tuple[_Delay, _Delay] = (0.0, 0.0)
    """The range of the gradient's delay against the RF, as `[low, high]`. A positive delay makes the gradient
    late."""

    def conditions(self, duration_s: float) -> tuple[Condition, ...]:
        """The nominal condition, points along each range, and the corners of all ranges together.

        Points are at most 5% of B1, a sixth of a turn over the pulse, or 4 us apart, and at most nine.
        """
        ranges = self.b1_scale, self.off_resonance_hz, tuple(1e-6 * us for us in self.gradient_delay_us)
        nominal = (1.0, 0.0, 0.0)
        points: list[tuple[float, ...]] = [nominal, *itertools.product(*ranges)]
        for axis, gap in enumerate((0.05, 1 / (6 * duration_s), 4e-6)):
            for end in ranges[axis]:
                count = min(math.ceil(abs(end - nominal[axis]) / gap - 1e-9), _MAX_POINTS // 2)
                for value in np.linspace(nominal[axis], end, count + 1)[1:].tolist():
                    points.append((*nominal[:axis], value, *nominal[axis + 1 :]))
        return tuple(dict.fromkeys([NOMINAL, *(Condition(*point) for point in points)]))


class RelaxationSpec(Section):
    """The tissue in which the report shows the effect of relaxation."""

    t1_ms: float = Field(default=1000.0, ge=1, le=1e5)
    """The tissue's T1. The default is about that of brain at 3 T."""
    t2_ms: float = Field(default=80.0, ge=0.1, le=1e5)
    """The tissue's T2. The default is about that of brain at 3 T."""
