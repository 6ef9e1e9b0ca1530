"""The profile's tolerances and the safeguards, as terms of an augmented Lagrangian."""

import math
from dataclasses import dataclass, field

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray
from spinsmith_kernels.pulse.analysis.body import best_window, complex_signal, core_of, shifts_m
from spinsmith_kernels.pulse.constraints import SlicePhases
from spinsmith_kernels.pulse.cpmg import CPMG_ERROR_RAD, CpmgAngles
from spinsmith_kernels.pulse.design.smooth.probes import (
    Rows,
    SpinorProbe,
    edge_rows,
    leak_model,
    outside_rows,
    profile_rows,
    width_rows,
)
from spinsmith_kernels.pulse.problem import DesignProblem
from spinsmith_kernels.pulse.safeguards import SAFEGUARDS, Safeguards
from spinsmith_kernels.pulse.waveform import NOMINAL, Condition, Distortion

_POINTS_ACROSS = 81
_AMPLIFIER_STEP_S, _MAX_PARTS, _AMPLIFIER_MARGIN = 1e-5, 3, 0.95
"""The search follows the amplifier in longer steps than the verdict does, and leaves room for the difference."""
_EDGE_MARGIN, _EDGE_ALARM = 0.95, 0.9
"""Shares of the limit on the edges off resonance. The first leaves room for the slices to move between two updates
of the multipliers. Under the second, as most pulses are, the edges are not watched."""
_MAX_MULTIPLIER = 10.0
"""Scaled. It keeps the multipliers of constraints that cannot be met finite."""
_PRICE, _PRICES = 1.0, {"off_resonance_loss": 0.1, "off_resonance_edge_error": 0.01, "amplifier_loss": 0.3}
"""A relaxed safeguard gives way where keeping to it would cost more than this in log(power) for each limit.
What happens only off resonance or in a slow amplifier gives way before what happens in every scan.
The edges pay their price for each of their rows, which together weigh about ten."""
_ROW_WEIGHT = 4.0
"""A ripple's peak is about a quarter of a thickness wide, and should count as much as any other constraint."""
_PHASE_UNIT_RAD, _PHASE_WEIGHT = 0.02, 3.0
"""With a softer phase, an excitation drifts towards minimum phase and does not find its way back."""
_CPMG_UNIT_RAD = 0.3
"""A slice's phase answers to the rephaser's slope on a long lever, so a harder term would slow the descent."""
_SOFT = 1e-3
"""Rounds the cusp that the flip angle has at 0 and at 180 degrees."""


@dataclass
class Lagrangian:
    """Sums penalty / 2 * weight * max(c + u, 0)^2 over named constraints c <= 0 with scaled multipliers u.

    For the names in `relaxed` the sum grows only linearly beyond a price, so those give way first, and few.
    """

    penalty: float
    multipliers: dict[str, FloatArray]
    relaxed: frozenset[str] = frozenset()
    total: float = 0.0
    updated: dict[str, FloatArray] = field(default_factory=dict)

    def add(self, name: str, c: FloatArray, weight: FloatArray | float) -> FloatArray:
        """Add a constraint's term, and return its derivative by c."""
        shifted = c + self.multipliers.get(name, 0.0)
        excess = np.maximum(shifted, 0.0)
        if (limit := name.partition(" ")[0]) in self.relaxed:
            excess = np.minimum(excess, _PRICES.get(limit, _PRICE) / self.penalty)
        self.updated[name] = excess
        force = self.penalty * weight * excess
        self.total += float(np.vdot(force, shifted - excess / 2))
        return np.asarray(force)


class ProfileTerms:
    """All constraints that need spins, for pulses near `angles` whose samples last `dt_s`."""

    def __init__(
        self,
        problem: DesignProblem,
        angles: FloatArray,
        dt_s: float,
        multipliers: dict[str, FloatArray],
        margin: float,
    ) -> None:
        self._target = target = problem.target
        guards = problem.safeguards or Safeguards().without(frozenset(SAFEGUARDS))
        self._limits = {name: margin * limit for name, limit in guards.limits.items()}
        self._phase_limit = margin * (target.phase_error_rad or 0.0)
        self._offsets = np.linspace(-1, 1, _POINTS_ACROSS) * target.thickness_m
        across = np.add.outer(target.centres_m, self._offsets)
        self._core = core_of(target, self._offsets)
        # Slices may be so close that their surroundings overlap; each point counts for the nearest.
        self._own = target.distance(across) > np.abs(self._offsets) - 1e-9 * target.thickness_m
        phases = SlicePhases(target, False) if target.phase_error_rad else None
        self._phases = phases if phases and phases.z_m.size else None
        self._angles, self._multipliers = angles, multipliers
        self._groups: dict[SpinorProbe, dict[str, FloatArray]] = {}
        self._bounds: list[tuple[str, SpinorProbe, Rows]] = []
        self._watched: dict[str, BoolArray] = {}

        def probe(condition: Condition, taps: FloatArray | None = None, parts: int = 1) -> SpinorProbe:
            made = SpinorProbe(Distortion(condition, len(angles), dt_s), taps, parts)
            self._groups[made] = {}
            return made

        self._conditions = {condition: probe(condition) for condition in problem.conditions}
        self._nominal = self._conditions.get(NOMINAL) or probe(NOMINAL)
        self._groups[self._nominal]["across"] = across.ravel()
        for index, each in enumerate(self._conditions.values()):
            self._bound(f"profile {index}", each, profile_rows(target, margin))
            self._groups[each] |= {"phase": self._phases.z_m} if self._phases else {}
        axes, self._cpmg_limit = problem.refocusing_axes_rad, margin * CPMG_ERROR_RAD
        self._cpmg = CpmgAngles(target, axes) if len(axes) > 1 else None
        self._groups[self._nominal] |= {"cpmg": self._cpmg.z_m} if self._cpmg else {}
        if guards.width_error:
            self._bound("width_error", self._nominal, width_rows(target, self._limits["width_error"]))
        if guards.ghost or guards.leakage:
            rows = outside_rows(target, guards.half_body_m, guards.ghost or math.inf, margin)
            self._bound("ghost", self._nominal, rows, bool(guards.leakage))
        self._losses: list[tuple[str, list[SpinorProbe]]] = []
        both = [probe(Condition(off_resonance_hz=side * guards.off_resonance_hz)) for side in (-1, 1)]
        if guards.off_resonance_loss:
            self._losses.append(("off_resonance_loss", both))
        if guards.off_resonance_edge_error:
            for side, each in enumerate(both):
                self._bound_edges(f"off_resonance_edge_error {side}", each)
        parts = min(max(round(dt_s / _AMPLIFIER_STEP_S), 1), _MAX_PARTS)
        amplifier = probe(NOMINAL, problem.amplifier.taps(dt_s / parts), parts)
        if guards.amplifier_loss:
            self._limits["amplifier_loss"] *= _AMPLIFIER_MARGIN
            self._losses.append(("amplifier_loss", [amplifier]))
        if guards.amplifier_ghost:
            rows = outside_rows(
                target, guards.half_body_m, guards.amplifier_ghost, margin * _AMPLIFIER_MARGIN
            )
            self._bound("amplifier_ghost", amplifier, rows)
        for each in (each for _, probes in self._losses for each in probes):
            self._groups[each]["across"] = across.ravel()
        self._probes = [each for each, groups in self._groups.items() if any(z.size for z in groups.values())]
        for each in self._probes:
            each.place(angles, self._groups[each], target.k_span_rad_per_m / 2)

    def _bound_edges(self, name: str, probe: SpinorProbe) -> None:
        """The rows stay where the slices lie now; the next terms catch up."""
        target, limit = self._target, _EDGE_MARGIN * self._limits["off_resonance_edge_error"]
        offsets = np.linspace(-1, 1, _POINTS_ACROSS) * target.clear_distance_m
        z_m = np.add.outer(target.centres_m, offsets)
        signal = target.signal(probe.survey(self._angles, z_m.ravel())).reshape(z_m.shape)
        shifts = shifts_m(target, offsets, signal)
        alarm = edge_rows(target, offsets, shifts, _EDGE_ALARM * limit)
        excess = alarm.gain * (np.abs(probe.survey(self._angles, alarm.z_m)) - alarm.aim)
        if excess.max() > 0 or np.any(self._multipliers.get(name, 0.0)):
            self._bound(name, probe, edge_rows(target, offsets, shifts, limit))

    def _bound(self, name: str, probe: SpinorProbe, rows: Rows, leaks: bool = False) -> None:
        b = probe.survey(self._angles, rows.z_m)
        watched = rows.watched(b, self._multipliers.get(name, np.zeros(b.size))) if b.size else rows.near
        if leaks:
            limit = self._limits["leakage"] * self._target.tip
            watched, self._leak_weight, self._far_leak = leak_model(self._target, rows, b, watched, limit)
        self._watched[name], self._groups[probe][name] = watched, rows.z_m[watched]
        if watched.any():
            self._bounds.append((name, probe, rows.subset(watched)))

    def gathered(self, multipliers: dict[str, FloatArray]) -> dict[str, FloatArray]:
        """Multipliers of the watched rows, from those of all."""
        return {
            name: u[self._watched[name]] if name in self._watched else u for name, u in multipliers.items()
        }

    def scattered(self, multipliers: dict[str, FloatArray]) -> dict[str, FloatArray]:
        """Multipliers of all rows, from those of the watched ones."""
        full = {name: np.minimum(u, _MAX_MULTIPLIER) for name, u in multipliers.items()}
        for name in full.keys() & self._watched.keys():
            u, full[name] = full[name], np.zeros(self._watched[name].size)
            full[name][self._watched[name]] = u
        return full

    def add_to(self, lagrangian: Lagrangian, angles: FloatArray, phase_slope: float) -> float:
        """Add all terms, with a rephaser that removes `phase_slope` in rad/m; return their derivative by that."""
        for probe in self._probes:
            probe.play(angles)
        for name, probe, rows in self._bounds:
            b = probe.spinors[name][1]
            size = np.abs(b) + 1e-30
            force = lagrangian.add(name, rows.gain * (size - rows.aim), _ROW_WEIGHT * rows.weight)
            probe.cotangents[name][1] += force * rows.gain / size * b
        if self._phases:
            for index, probe in enumerate(self._conditions.values()):
                errors = self._phases.errors(probe.spinors["phase"])
                unit = max(self._phase_limit, _PHASE_UNIT_RAD)
                c = (np.array([errors, -errors]) - self._phase_limit) / unit
                above, below = lagrangian.add(f"phase {index}", c, _PHASE_WEIGHT * self._phases.weight)
                probe.cotangents["phase"] += self._phases.cotangent(
                    probe.spinors["phase"], (above - below) / unit
                )
        if self._cpmg:
            spinors = self._nominal.spinors["cpmg"]
            errors = self._cpmg.errors(spinors)
            c = (np.array([errors, -errors]) - self._cpmg_limit) / _CPMG_UNIT_RAD
            above, below = lagrangian.add("cpmg", c, 1 / errors.size)
            self._nominal.cotangents["cpmg"] += self._cpmg.cotangent(
                spinors, (above - below) / _CPMG_UNIT_RAD
            )
        for name, probes in self._losses:
            self._signal_loss(lagrangian, name, probes)
        if "flip_error" in self._limits:
            self._flip_error(lagrangian)
        if "leakage" in self._limits and self._leak_weight.size:
            self._leakage(lagrangian)
        if "phase_loss" not in self._limits:
            return 0.0
        if self._target.purpose == "excitation":
            return self._phase_loss(lagrangian, phase_slope)
        self._phase_loss(lagrangian, 0.0)  # No rephaser follows.
        return 0.0

    def adjoint(self) -> FloatArray | float:
        """The derivative by the angles, where `add_to` was last called."""
        return sum((probe.adjoint() for probe in self._probes), 0.0)

    def _across(self, probe: SpinorProbe) -> tuple[ComplexArray, ComplexArray]:
        """Spinors and their cotangent as (2, slices, offsets)."""
        shape = 2, -1, self._offsets.size
        return probe.spinors["across"].reshape(shape), probe.cotangents["across"].reshape(shape)

    def _pull_signal(self, probe: SpinorProbe, grad_signal: ComplexArray) -> None:
        """Add the cotangent of the spinors, from that of their `complex_signal`."""
        ((a, b), cotangent), target = self._across(probe), self._target
        if target.purpose == "excitation":
            cotangent += 2 / math.sin(target.flip_rad) * np.array([grad_signal.conj() * b, grad_signal * a])
        else:
            cotangent[1] += 2 / target.tip * grad_signal * b.conj()

    def _signal_loss(self, lagrangian: Lagrangian, name: str, probes: list[SpinorProbe]) -> None:
        signals = np.array([complex_signal(self._target, self._across(probe)[0]) for probe in probes])
        sizes, limit = np.abs(signals) + 1e-30, self._limits[name]  # type: ignore[index]
        window = best_window(sizes, int(self._core.sum()))
        means = np.sum(window * sizes, axis=2, keepdims=True)
        force = lagrangian.add(name, (1 - means) / limit - 1, 1 / means.size)
        if force.any():
            grad_signals = -force / limit * window * signals / sizes
            for probe, grad_signal in zip(probes, grad_signals, strict=True):
                self._pull_signal(probe, grad_signal)

    def _flip_error(self, lagrangian: Lagrangian) -> None:
        spinors, cotangent = self._across(self._nominal)
        core, unit = spinors[:, :, self._core], self._limits["flip_error"] * self._target.flip_rad
        a, b = np.hypot(np.abs(core), _SOFT * self._target.tip)
        errors = (2 * np.arctan2(b, a).mean(axis=1) - self._target.flip_rad) / unit
        above, below = lagrangian.add("flip_error", np.array([errors, -errors]) - 1, 1 / errors.size)
        grad_flips = 2 * (above - below)[:, None] / (unit * a.shape[1] * (a * a + b * b))
        cotangent[:, :, self._core] += grad_flips * np.array([-b / a, a / b]) * core

    def _leakage(self, lagrangian: Lagrangian) -> None:
        probe, ((_, inner), cotangent) = self._nominal, self._across(self._nominal)
        outer, weight = probe.spinors["ghost"][1], self._own * (2 / (_POINTS_ACROSS - 1) / len(inner))
        outside = self._far_leak + float(self._leak_weight @ np.abs(outer) ** 2) + 1e-30
        inside = float(np.sum(weight * np.abs(inner) ** 2)) + 1e-30
        # The root keeps the constraint near linear in b.
        ratio = math.sqrt(outside / inside / self._limits["leakage"])
        force = ratio * lagrangian.add("leakage", np.array([ratio - 1]), 1.0)[0]
        probe.cotangents["ghost"][1] += force / outside * self._leak_weight * outer
        cotangent[1] -= force / inside * weight * inner

    def _phase_loss(self, lagrangian: Lagrangian, slope: float) -> float:
        signal = complex_signal(self._target, self._across(self._nominal)[0])
        limit = self._limits["phase_loss"]
        rephaser, size = np.exp(-1j * slope * self._offsets), np.abs(signal) + 1e-30
        net, gross = signal @ rephaser + 1e-30, size.sum(axis=1)
        kept = np.abs(net) / gross
        force = lagrangian.add("phase_loss", (1 - kept) / limit - 1, 1 / kept.size)
        if not force.any():
            return 0.0
        scale, along = (-force / limit / gross)[:, None], np.outer(net / np.abs(net), rephaser.conj())
        self._pull_signal(self._nominal, scale * (along - kept[:, None] * signal / size))
        return float(np.sum(scale * (along.conj() * signal).imag * self._offsets))
