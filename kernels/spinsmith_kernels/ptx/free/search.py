"""The search for a free pulse: many starts on long samples and few spins, and then fewer on more of both."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.optim.lbfgs import QuasiNewton
from spinsmith_kernels.optim.multipliers import multiplier_updates
from spinsmith_kernels.ptx.free.merit import FreeMerit, FreePulse
from spinsmith_kernels.ptx.free.problem import FreeProblem
from spinsmith_kernels.pulse.waveform import Waveform


class _Rung(NamedTuple):
    """A step of the search, which a `share` of the starts reach. A fine one is on the scanner's raster."""

    share: float
    is_fine: bool
    spins: int
    evaluations: int
    penalty: float


# The constants here were tuned on the heads of `benchmarks/universal_pulses.py`.
_RUNGS = (
    _Rung(share=1.0, is_fine=False, spins=2304, evaluations=250, penalty=3.0),
    _Rung(share=0.25, is_fine=False, spins=6144, evaluations=500, penalty=10.0),
    _Rung(share=0.08, is_fine=True, spins=12288, evaluations=300, penalty=30.0),
    _Rung(share=0.04, is_fine=True, spins=18432, evaluations=400, penalty=100.0),
)
_COARSE_STEP_S, _COARSE_SAMPLES = 50e-6, (25, 128)
"""A spin turns by under a radian in such a step. Even a short pulse needs some samples for its path in k-space."""
_EVALUATIONS, _MEMORY = 50, 40
"""Between two updates of the multipliers, and the pairs that L-BFGS keeps."""
_ROTATIONS_PER_STAGE = 8e8
"""Of one spin in one sample: about three seconds. A longer rung is cut into stages."""
_ADIABATIC_FROM, _ADIABATIC_SHARE, _ADIABATIC_LEVEL = math.radians(150), 0.75, 4.0
"""From this flip angle on, most starts sweep their frequency, at up to so many times a block pulse's amplitude."""
_RF_NOISE, _NOISE_MODES = 0.5, 5
"""The other starts are a block with smooth noise: its size over the block's, and the number of its sine waves."""


@dataclass(frozen=True)
class FreeStage:
    """The best `members` pulses each descend for so many `evaluations`, on so many samples and spins."""

    members: int
    samples: int
    spins: int
    evaluations: int
    penalty: float

    @property
    def rotations(self) -> int:
        """The work of one member."""
        return self.samples * self.spins * self.evaluations


def free_stages(samples: int, duration: float, starts: int) -> list[FreeStage]:
    """The first stage is that of the starts. Members come in pairs, which keep two workers busy."""
    coarse = min(samples, int(np.clip(round(duration / _COARSE_STEP_S), *_COARSE_SAMPLES)))
    stages: list[FreeStage] = []
    for share, is_fine, spins, evaluations, penalty in _RUNGS:
        members = min(2 * math.ceil(share * starts / 2), starts)
        whole = FreeStage(members, samples if is_fine else coarse, spins, evaluations, penalty)
        parts = min(math.ceil(whole.rotations / _ROTATIONS_PER_STAGE), evaluations // _EVALUATIONS)
        stages += [replace(whole, evaluations=evaluations // parts)] * parts if stages else [whole]
    return stages


def random_start(problem: FreeProblem, samples: int, rng: np.random.Generator) -> FreePulse:
    """A block or an adiabatic sweep near the problem's mode, under gradients that circle through k-space."""
    time = (np.arange(samples) + 0.5) / samples
    block = problem.mode * np.sqrt(problem.gain) / np.abs(problem.spins.b1 @ problem.mode).mean()
    cycles = rng.uniform(0.7, 3, 3)
    gradient = 2 * np.pi * cycles * np.sin(2 * np.pi * (cycles * time[:, None] + rng.random(3)))
    gradient *= rng.uniform(0.5, 2) * np.sqrt(np.sin(np.pi * time))[:, None] * problem.free_axes
    if problem.flip >= _ADIABATIC_FROM and not problem.refocusing and rng.random() < _ADIABATIC_SHARE:
        room = np.min(problem.limits.amplitude / (problem.units[0] * np.abs(block) + 1e-300))
        level, centred = min(0.9 * room, _ADIABATIC_LEVEL), 2 * time - 1
        sweep = rng.choice([-1, 1]) * rng.uniform(1.2, 3) * level
        drive = np.outer(level * (1 - centred**6) * np.exp(1j * sweep * centred**2), block)
        gradient *= rng.uniform(0.05, 0.5)
    else:
        modes = rng.normal(size=(_NOISE_MODES, len(block), 2)) @ [1, 1j]
        noise = fft.idst(modes, 1, samples, axis=0, norm="ortho") * np.sqrt(samples / _NOISE_MODES)
        drive = block + _RF_NOISE * np.abs(block).mean() * noise
    waveform = Waveform(
        problem.units[0] * drive,
        problem.units[1] * gradient,
        problem.system.raster * (problem.samples / samples),
    )
    multipliers = np.zeros(len(problem.limits.matrices)), np.zeros((2, samples + 1, 3))
    return FreePulse(problem.within_limits(waveform), math.inf, *multipliers)


def descend_freely(problem: FreeProblem, stage: FreeStage, pulse: FreePulse) -> FreePulse:
    """A pulse after a stage. On the raster, it is scaled into its limits, and has the cost of that."""
    pulse = _regridded(pulse, stage.samples, problem.system.raster * (problem.samples / stage.samples))
    solver = QuasiNewton(2 * pulse.waveform.rf.size + pulse.waveform.gradient.size, _MEMORY)
    merit_of, updates = (
        partial(FreeMerit, problem, stage.penalty),
        max(round(stage.evaluations / _EVALUATIONS), 1),
    )
    minimise = partial(solver.descend, evaluations=stage.evaluations // updates)
    *_, pulse = multiplier_updates(pulse, merit_of, minimise, updates)
    if stage.samples < problem.samples:
        return pulse
    merit = merit_of(pulse := replace(pulse, waveform=problem.within_limits(pulse.waveform)))
    return replace(pulse, cost=merit.reached(merit.start).cost)


def _regridded(pulse: FreePulse, samples: int, dt: float) -> FreePulse:
    old = pulse.waveform
    if len(old.rf) == samples:
        return pulse
    middles, edges = (np.arange(samples) + 0.5) / samples, np.linspace(0, 1, samples + 1)
    known = (np.arange(len(old.rf)) + 0.5) / len(old.rf)

    def along(times: FloatArray, values: FloatArray, at: FloatArray) -> FloatArray:
        return np.apply_along_axis(lambda each: np.interp(times, at, each), -2, values)

    gradient = along(middles, np.pad(old.gradient, ((1, 1), (0, 0))), np.r_[0, known, 1])
    rf = np.ascontiguousarray(along(middles, np.ascontiguousarray(old.rf).view(float), known)).view(complex)
    held = along(edges, pulse.gradient_multipliers, np.linspace(0, 1, len(old.rf) + 1))
    return replace(pulse, waveform=Waveform(rf, gradient, dt), gradient_multipliers=held)
