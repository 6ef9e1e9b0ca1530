"""A Spinsmith plug-in: the echo times at which separate spin echoes measure T2 most precisely."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from spinsmith.plugin import Minimisation, MinimisationSpec, Picture, Report, new_figure


class EchoTimesSpec(MinimisationSpec):
    """Choose the echo times of a T2 measurement."""

    kind: Literal["echo-times"]
    t2_ms: list[PositiveFloat] = Field(default=[80], min_length=1, max_length=100)
    """The tissues to design for."""
    echoes: int = Field(default=4, ge=2, le=64)
    """The number of images."""
    min_te_ms: float = Field(default=10, ge=0)
    """The shortest echo time that the sequence allows."""


class EchoTimes(Minimisation[EchoTimesSpec]):
    """The echo times that measure T2 most precisely."""

    spec_type = EchoTimesSpec
    example = """
        kind: echo-times
        name: White matter, grey matter and a lesion
        t2_ms: [60, 90, 200]
        echoes: 6
    """

    def bounds(self):
        shortest = np.full(self.spec.echoes, self.spec.min_te_ms)
        return {"te_ms": (shortest, shortest + 3 * max(self.spec.t2_ms))}

    def cost(self, values):
        """The Cramér-Rao bound on the relative error of T2, times the SNR at TE = 0, averaged over the tissues."""
        decay = values["te_ms"] / np.array(self.spec.t2_ms)[:, None]
        # The derivatives of the signal by log M0 and by log T2.
        by_m0, by_t2 = np.exp(-decay), decay * np.exp(-decay)
        with np.errstate(all="ignore"):  # Equal echo times tell nothing of T2: the cost is infinite or NaN.
            information = (by_t2**2).sum(1) - (by_m0 * by_t2).sum(1) ** 2 / (by_m0**2).sum(1)
            return np.mean(information**-0.5)

    def describe(self, values):
        te_ms, figure = np.sort(values["te_ms"]), new_figure(height_inches=3)
        axes, time = figure.subplots(), np.linspace(0, 1.2 * te_ms[-1])
        axes.plot(
            time, np.exp(-time[:, None] / self.spec.t2_ms), label=[f"{t2:g} ms" for t2 in self.spec.t2_ms]
        )
        axes.vlines(te_ms, 0, 1, color="grey", alpha=0.4)
        axes.set(xlabel="Echo time (ms)", ylabel="Signal")
        axes.legend(title="T2")
        picture = Picture(
            "echoes", "Echo times", "Each tissue's decay. A darker line is several echoes.", figure
        )
        return Report({"longest_te_ms": te_ms[-1]}, {"echoes.csv": {"te_ms": te_ms}}, [picture])
