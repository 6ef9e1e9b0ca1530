"""Conventional multiband pulses, from which an optimiser can start."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import minimize
from scipy.signal import resample_poly

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.pulse.initial import slr, verse
from spinsmith_kernels.pulse.problem import MIN_SAMPLES, DesignProblem, Target
from spinsmith_kernels.pulse.waveform import Pulse

Family = Literal["slr", "superposition", "verse", "pins", "multipins", "root-flipped"]

_UPSAMPLING = 4
"""Pieces for each hard pulse, so that the outermost slice's carrier has ten in a turn."""
_PIECES_PER_BLIP = 16
_MULTIPINS_SHARE = 0.5
"""Of the RF, played during the blips. It only starts the optimiser off, so it is the middle of the range."""
_ROOT_FLIP_TRIALS = 40
"""Each is an inverse SLR transform; more would make the start slower than a stage of the optimiser."""
MAX_ROOTS = 700
"""Finding roots takes time with the cube of their number."""


@dataclass(frozen=True)
class InitialGuess:
    """How to make a start. `span` is its length in k-space, over what a linear-phase filter would need."""

    family: Family
    span: float = 1.0
    minimum_phase: bool = False
    real: bool = True
    """Whether to keep the RF real, where the slices are symmetric."""

    def __str__(self) -> str:
        return f"{self.family}, {'minimum phase, ' if self.minimum_phase else ''}span {self.span:.2f}"


def lattice_spacing_m(target: Target) -> float | None:
    """The slices' spacing if they lie on one lattice, as those of a PINS pulse do."""
    if len(target.centres_m) < 2:
        return None
    gaps = np.diff(np.sort(target.centres_m))
    steps = gaps / gaps.min()
    on_lattice = np.abs(steps - np.round(steps)).sum() * gaps.min() < 0.05 * target.ripple_m
    return float(gaps.min()) if on_lattice else None


def _single_band(target: Target, guess: InitialGuess, taps: int, step: float) -> ComplexArray:
    cycles_per_m = taps * step / (2 * math.pi)
    inside, outside = target.filter_ripples()
    inner, outer = (edge * cycles_per_m for edge in target.filter_edges_m())
    b = slr.slice_filter(taps, inner, outer, inside / outside).astype(np.complex128) * math.sqrt(target.tip)
    return slr.minimum_phase(b) if guess.minimum_phase else b


def _carriers(centres_m: FloatArray, taps: int, step: float) -> ComplexArray:
    """The modulations (slices, taps) that move a slice to each centre."""
    return np.asarray(np.exp(-1j * np.outer(centres_m, step * (np.arange(taps) - (taps - 1) / 2))))


def flattest_phases(bands: ComplexArray, real: bool, rng: np.random.Generator) -> FloatArray:
    """Phases for bands (slices, taps) in order of position, that give their sum a low peak (Wong 2012)."""
    bands = bands / np.abs(bands).max()

    def tied(phases: FloatArray) -> FloatArray:
        return (phases - phases[::-1]) / 2 if real else phases

    def soft_peak(free: FloatArray) -> tuple[float, FloatArray]:
        turns = np.exp(1j * tied(free))
        total = turns @ bands
        power = np.abs(total) ** 2
        norm = np.sum(power**8)
        return math.log(norm), tied(-16 * (turns * (bands @ (power**7 * total.conj()))).imag / norm)

    guesses = rng.uniform(-2 * np.pi, 2 * np.pi, (4, len(bands)))
    tries = [minimize(soft_peak, guess, jac=True, options={"maxiter": 40}) for guess in guesses]
    return tied(min(tries, key=lambda found: found.fun).x)


def period_m(target: Target) -> float:
    """The distance at which a train of hard pulses may repeat its profile."""
    return 2.5 * (max(map(abs, target.centres_m)) + 8 * target.out_of_slice_distance_m)


def taps_of(target: Target, span: float) -> int:
    """The hard pulses of a sweep through k-space."""
    return math.ceil(span * target.k_span_rad_per_m * period_m(target) / (2 * math.pi))


def _sweep(
    problem: DesignProblem, guess: InitialGuess, rng: np.random.Generator
) -> Callable[[float], verse.VerseTiming]:
    target = problem.target
    span = guess.span * target.k_span_rad_per_m
    taps = taps_of(target, guess.span)
    single = _single_band(target, guess, taps, span / taps)
    carriers = _carriers(np.sort(target.centres_m), taps, span / taps)
    real = guess.real and target.is_symmetric
    if guess.family == "superposition":
        bands = slr.inverse_slr(single) * carriers
        angles = np.exp(1j * flattest_phases(bands, real, rng)) @ bands
    elif guess.family == "root-flipped":
        angles = slr.flip_roots(single * carriers.sum(axis=0), real, _ROOT_FLIP_TRIALS, rng)
    else:
        angles = slr.inverse_slr(single * carriers.sum(axis=0))
    # Twice as dense and every other one, so that the pieces of a hard pulse are centred on it.
    dense = np.asarray(resample_poly(np.pad(angles, 1), 2 * _UPSAMPLING, 1), dtype=np.complex128)
    pieces = dense[_UPSAMPLING + 1 :: 2][: taps * _UPSAMPLING] / (_UPSAMPLING * problem.gamma)
    area = span / pieces.size / problem.gamma
    constant = guess.family != "verse"
    # Under a stronger gradient, RF on the time grid could not tell the slices from their aliases.
    resolved = 2 * math.pi / (problem.gamma * problem.dt_s * period_m(target) * 0.9)
    top = max(min(problem.limits.max_gradient_t_per_m, resolved), problem.limits.min_gradient_t_per_m)
    limits = replace(problem.limits, max_gradient_t_per_m=top)
    return lambda b1_t: verse.variable_rate(pieces, area, limits, b1_t, constant)


def _comb(problem: DesignProblem, guess: InitialGuess) -> Callable[[float], verse.VerseTiming]:
    target = problem.target
    step = 2 * math.pi / (lattice_spacing_m(target) or 2 * target.half_fov_m)
    teeth = max(round(guess.span * target.k_span_rad_per_m / step), 3)
    centres = np.array(target.centres_m)
    envelope = slr.inverse_slr(_single_band(target, guess, teeth, step)) / problem.gamma
    pauses = envelope * _carriers(centres[:1], teeth, step)[0]
    moving = np.zeros((teeth - 1, _PIECES_PER_BLIP), dtype=np.complex128)
    if guess.family == "multipins":
        # Each slice gets the phase that the comb gives it, so that the two parts add up.
        phases = np.sign((_carriers(centres, teeth, step).conj() @ (pauses * envelope.conj())).real)
        at = (np.arange(moving.size) + 0.5) / _PIECES_PER_BLIP
        carrier = phases @ _carriers(centres, moving.size, step / _PIECES_PER_BLIP)
        moving = (np.interp(at, np.arange(teeth), envelope) * carrier).reshape(moving.shape)
        pauses, moving = (1 - _MULTIPINS_SHARE) * pauses, _MULTIPINS_SHARE * moving / _PIECES_PER_BLIP
    return lambda b1_t: verse.blipped(pauses, moving, step / problem.gamma, problem.limits, b1_t)


def starting_pulse(problem: DesignProblem, guess: InitialGuess, rng: np.random.Generator) -> Pulse:
    """A pulse on the problem's time step. It keeps the limits only as far as its family can."""
    comb = guess.family in ("pins", "multipins")
    timing = verse.paced(_comb(problem, guess) if comb else _sweep(problem, guess, rng), problem)
    samples = problem.samples
    if problem.objective == "duration":
        samples = min(max(math.ceil(timing.duration_s / problem.dt_s), MIN_SAMPLES), samples)
    pulse = timing.sampled(samples, problem.dt_s)
    if np.abs(pulse.rf_t.real).max() < 1e-3 * np.abs(pulse.rf_t.imag).max():
        pulse.rf_t[:] *= 1j
    # An optimiser mends the profile sooner than it restores what clipping takes away.
    if problem.fixed_gradient:
        return Pulse(pulse.rf_t, problem.limits.clipped(pulse).gradient_t_per_m, pulse.dt_s)
    pulse.gradient_t_per_m[[0, -1]] = problem.limits.end_gradients_t_per_m
    return pulse
