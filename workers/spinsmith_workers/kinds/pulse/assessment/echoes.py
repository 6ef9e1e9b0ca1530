"""The echoes of a pair: metrics, table, pictures and warnings."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, SERIES, new_figure
from spinsmith_kernels.pulse.analysis.diagnostics import signal_at
from spinsmith_kernels.pulse.echoes.response import EchoResponse
from spinsmith_kernels.pulse.echoes.train import EchoTrain
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.waveform import Condition
from spinsmith_workers.framework.report import Picture, Report, Table

_CPMG_ERROR_RAD = math.radians(15)
"""From here on, a late echo loses over 3%."""
_BAND_SPREAD = 0.05
"""A larger difference between slices that are played together shows in their images."""
_WEAK = 0.45
"""Of what its flip angle can refocus. Two plain sinc pulses of one thickness keep about 0.6."""
_LEAST_FLIP_RAD = math.radians(30)
"""A refocusing pulse that turns every band by less has missed them."""
_FRAGILE = 0.7
"""Of an echo's nominal signal. A slice that moves a third of its thickness from the other pulse's keeps about this."""
_LEAST_CRUSHER_CYCLES = 1.0
_STEPS = np.arange(-4, 5)
_B1_STEP, _DELAY_STEP_US = 0.1, 2.0
"""Of the sweeps. The metrics are at one step of each, and at two of the off-resonance."""
_SHOWN_PROFILES = 6


@dataclass(frozen=True, eq=False)
class PairEchoes:
    """A train with the excitation's problem, the time of its first echo, and the off-resonance that it should bear."""

    problem: DesignProblem
    train: EchoTrain
    spacing_s: float
    off_resonance_hz: float

    @cached_property
    def _response(self) -> EchoResponse:
        return EchoResponse(self.problem, self.train)

    @cached_property
    def sizes(self) -> FloatArray:
        """Of each band's echoes (bands, echoes), as a share of the ideal signal."""
        return np.abs(self._response.nominal)

    @property
    def matched(self) -> bool:
        """Whether all bands keep the CPMG condition."""
        return bool(np.abs(self._response.cpmg_angles_rad).max() <= _CPMG_ERROR_RAD)

    @cached_property
    def _sweeps(self) -> list[tuple[str, FloatArray, FloatArray]]:
        """Of B1, off-resonance and delay: the label, the values, and the signals (values, bands, echoes)."""
        scales, delays = 1 + _B1_STEP * _STEPS, _DELAY_STEP_US * _STEPS
        offsets = self.off_resonance_hz / 2 * _STEPS
        return [
            (label, np.asarray(values), np.abs([self._response.signals(each) for each in conditions]))
            for label, values, conditions in (
                ("B1 scale", scales, [Condition(b1_scale=each) for each in scales]),
                ("off-resonance (Hz)", offsets, [Condition(off_resonance_hz=each) for each in offsets]),
                ("gradient delay (µs)", delays, [Condition(gradient_delay_s=1e-6 * each) for each in delays]),
            )
        ]

    @cached_property
    def _under(self) -> dict[str, FloatArray]:
        """The signals (bands, echoes) under each departure, at its worse side."""
        keys, found = ("echo_with_b1_error", "echo_off_resonance", "echo_with_delay"), {}
        for key, step, (_, _, signals) in zip(keys, (1, 2, 1), self._sweeps, strict=True):
            found[key] = signals[np.abs(_STEPS) == step].min(axis=0)
        return found | {
            "echo_through_amplifier": np.abs(self._response.signals(amplifier=self.problem.amplifier))
        }

    def metrics(self) -> dict[str, Any]:
        """By the keys of `ECHO_METRICS`, and some lists."""
        response, sizes = self._response, self.sizes
        return {
            "echoes": sizes.shape[1],
            "echo_spacing_ms": round(1e3 * self.spacing_s, 9),
            "first_echo": sizes[:, 0].min(),
            "last_echo": sizes[:, -1].min(),
            "band_spread": response.band_spread,
            "cpmg_error_deg": math.degrees(np.abs(response.cpmg_angles_rad).max()),
            **{key: signals.min() for key, signals in self._under.items()},
            "echo_signals": sizes,
            "echo_widths_mm": 1e3 * response.widths_m,
            "cpmg_angles_deg": np.degrees(response.cpmg_angles_rad),
        }

    def _where(self, band: int | np.integer) -> str:
        return f"the band at {1e3 * self.problem.target.centres_m[band]:.4g} mm"

    def _mismatch(self) -> list[str]:
        if self.matched:
            return []
        angles = self._response.cpmg_angles_rad
        worst, common = np.abs(angles).argmax(), np.angle(np.exp(2j * angles).sum()) / 2
        mend = "No common phase suits all bands, so design the two pulses as a pair."
        if np.abs(np.sin(angles - common)).max() <= math.sin(_CPMG_ERROR_RAD):
            turn = f"{math.degrees(common):.0f}°"
            mend = (
                f"Add {turn} to refocusing.phase_deg, or in a Pulseq file subtract it from that RF's phase."
            )
        fault = f"in {self._where(worst)}, the magnetisation lies {abs(math.degrees(angles[worst])):.0f}°"
        return [
            f"The pulses miss the CPMG condition: {fault} from the refocusing axis, so late echoes fade. {mend}"
        ]

    def warnings(self) -> list[str]:
        """Of a pair that does not match, or is fragile."""
        response, sizes = self._response, self.sizes
        found = self._mismatch() if sizes.shape[1] > 1 else []
        flips, weakest = response.refocusing_flips_rad, sizes[:, 0].argmin()
        if sizes[weakest, 0] < _WEAK * math.sin(max(flips.max(), _LEAST_FLIP_RAD) / 2) ** 2:
            found.append(
                f"The first echo of {self._where(weakest)} has only {sizes[weakest, 0]:.0%} of the ideal signal, "
                f"with a refocusing angle of {math.degrees(flips[weakest]):.0f}° there. Check that both pulses "
                "select the same slices, and that the rephaser and the crushers balance."
            )
        if response.band_spread > _BAND_SPREAD:
            found.append(
                f"The bands' echoes differ by up to {response.band_spread:.0%}, so their slices differ in contrast."
            )
        if response.crusher_cycles < _LEAST_CRUSHER_CYCLES:
            found.append(
                f"The crushers turn the phase only {response.crusher_cycles:.2g} times across a slice, so what the "
                "refocusing pulses excite adds to the echoes. Make them stronger."
            )
        return found or self._frailties()

    def _frailties(self) -> list[str]:
        causes = {
            "echo_off_resonance": (
                f"At {self.off_resonance_hz:g} Hz off resonance",
                "Shorten the longer pulse",
            ),
            "echo_with_delay": (f"With a gradient delay of {_DELAY_STEP_US:g} us", "Calibrate the delay"),
            "echo_through_amplifier": ("Through the gradient amplifier", "Lower the slew rate"),
        }
        kept = {key: (self._under[key].sum(axis=1) / self.sizes.sum(axis=1)).min() for key in causes}
        return [
            f"{cause}, a band's echoes keep only {kept[key]:.0%} of their signal. {mend}."
            for key, (cause, mend) in causes.items()
            if kept[key] < _FRAGILE
        ]

    def table(self) -> Table:
        """A row for each band."""
        response, sizes = self._response, self.sizes
        columns = {
            "Band (mm)": 1e3 * np.array(self.problem.target.centres_m),
            "First echo": sizes[:, 0],
            "Last echo": sizes[:, -1],
            "Width of the first (mm)": 1e3 * response.widths_m,
            "Refocusing angle (°)": np.degrees(response.refocusing_flips_rad),
            "From the CPMG phase (°)": np.degrees(response.cpmg_angles_rad),
        }
        return Table(
            "Each band's echoes, as a share of the ideal signal",
            list(columns),
            np.transpose(list(columns.values())).tolist(),
        )

    def _train_picture(self) -> Picture:
        centres, sizes, figure = self.problem.target.centres_m, self.sizes, new_figure(5.6)
        axes = figure.subplot_mosaic([["train"] * 3, [label for label, _, _ in self._sweeps]], sharey=True)
        numbers = np.arange(sizes.shape[1]) + 1
        for band, centre in enumerate(centres):
            colour, marker = SERIES[band % len(SERIES)], "ox+s"[band % 4]
            axes["train"].plot(
                numbers,
                sizes[band],
                marker=marker,
                ms=5,
                mfc="none",
                color=colour,
                label=f"{1e3 * centre:.4g} mm",
            )
            for label, values, signals in self._sweeps:
                axes[label].plot(values, signals[:, band, 0], color=colour, linestyle=":")
                axes[label].plot(values, signals[:, band, -1], color=colour)
                axes[label].set_xlabel(label)
        axes["train"].axhline(1, color=BASELINE, linewidth=0.7)
        axes["train"].set(xlabel="echo", ylabel="signal / ideal", ylim=(0, max(1.15, 1.05 * sizes.max())))
        axes["train"].locator_params("x", integer=True, min_n_ticks=1)
        axes["train"].legend(ncols=8, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
        axes[self._sweeps[0][0]].set_ylabel("signal / ideal")
        caption = (
            "Above: each band's echoes, without relaxation. The ideal is a rectangular slice, fully refocused. "
            "Below: the first echo (dotted) and the last (solid) if B1, the frequency or the gradient's timing is off."
        )
        return Picture("echoes", "Each band's echoes", caption, figure)

    def _profile_picture(self) -> Picture:
        problem, response, figure = self.problem, self._response, new_figure(3.0)
        centres, offsets = problem.target.centres_m, response.offsets_m
        shown = np.unique(np.linspace(0, len(centres) - 1, _SHOWN_PROFILES).round().astype(int))
        refocused = replace(problem, target=replace(problem.target, purpose="refocusing", flip_rad=math.pi))
        panels = figure.subplots(1, shown.size, sharey=True, squeeze=False)[0]
        for axes, band in zip(panels, shown, strict=True):
            z_m, profiles = centres[band] + offsets, response.profiles[band]
            axes.plot(
                1e3 * z_m,
                signal_at(problem, self.train.excitation, z_m),
                color=BASELINE,
                lw=0.9,
                label="excitation",
            )
            refocusing = signal_at(refocused, self.train.periods[0].pulse, z_m)
            axes.plot(1e3 * z_m, refocusing, color=BASELINE, lw=0.9, linestyle="--", label="refocusing")
            axes.plot(1e3 * z_m, profiles[0], label="first echo")
            if len(profiles) > 1:
                axes.plot(1e3 * z_m, profiles[-1], color=LIMIT, lw=1, label=f"echo {len(profiles)}")
            axes.set_xlabel("position (mm)")
        panels[0].set_ylabel("signal / ideal")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
        caption = "Each pulse's own profile, and that of the echoes between ideal crushers."
        return Picture("echo_profiles", "The echoes across the slices", caption, figure)

    def added_to(self, report: Report) -> Report:
        """A report that opens with the echoes."""
        response, centres = self._response, np.array(self.problem.target.centres_m)
        arrays = {
            "signal": response.nominal,
            "z_mm": 1e3 * np.add.outer(centres, response.offsets_m),
            "profile": response.profiles,
        }
        return replace(
            report,
            metrics=report.metrics | self.metrics(),
            data=report.data | {"echoes.npz": arrays},
            pictures=[self._train_picture(), self._profile_picture(), *report.pictures],
            tables=[self.table(), *report.tables],
            warnings=self.warnings() + report.warnings,
            remarks=report.remarks + (self._mismatch() if len(self.train.periods) == 1 else []),
        )
