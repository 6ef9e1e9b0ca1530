"""The blocks and events of a Pulseq file, in its own units: seconds, hertz, and hertz per metre."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]

MOST_FOV_M = 2.0
"""A larger field of view is in millimetres, as older scripts wrote it."""
REFOCUSING_RAD = np.deg2rad(150)
"""A pulse that turns further is taken to refocus or invert, and not to excite."""
_PEAK = 1 - 1e-5
"""Samples this close to the largest belong to the peak: a file keeps six digits or more."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """An RF waveform at unit amplitude, which many pulses share. It runs straight between its `times`."""

    values: NDArray[np.complex128]
    times: Reals
    duration: float
    raster: float
    further: tuple["Envelope", ...] = ()
    """In pTx-Pulseq: those of the second and later transmit channels."""

    @property
    def channels(self) -> tuple["Envelope", ...]:
        return self, *self.further

    @cached_property
    def peak_time(self) -> float:
        """The middle of the strongest samples."""
        size = np.abs(self.values)
        return float(self.times[size >= _PEAK * size.max()][[0, -1]].mean())

    @cached_property
    def samples(self) -> NDArray[np.complex128]:
        """One value for each step of the RF raster."""
        middles = (np.arange(round(self.duration / self.raster)) + 0.5) * self.raster
        return np.asarray(np.interp(middles, self.times, self.values), complex)


@dataclass(frozen=True)
class Rf:
    """The field is `amplitude * envelope * exp(i (phase + 2 pi frequency t))`, with t counted from `delay`."""

    amplitude: float
    envelope: Envelope
    delay: float
    centre: float
    """After the delay. A file before version 1.5 states none, and has the peak's."""
    frequency: float
    phase: float
    frequency_ppm: float
    phase_rad_per_mhz: float
    use: str
    """The initial of excitation, refocusing, inversion, saturation, preparation, other or undefined."""

    def offset_hz(self, larmor_mhz: float) -> float:
        """The whole frequency offset."""
        return self.frequency + self.frequency_ppm * larmor_mhz

    def offset_rad(self, larmor_mhz: float) -> float:
        """The whole phase offset."""
        return self.phase + self.phase_rad_per_mhz * larmor_mhz


@dataclass(frozen=True, eq=False)
class Gradient:
    """Straight lines between corners, at `times` from the start of the block; zero before and after."""

    times: Reals
    values: Reals

    @cached_property
    def _areas(self) -> Reals:
        return np.append(0, np.cumsum(np.diff(self.times) * (self.values[1:] + self.values[:-1]) / 2))

    @property
    def area(self) -> float:
        """The whole integral, in cycles per metre."""
        return float(self._areas[-1])

    def area_until(self, times: Reals) -> Reals:
        """The integral up to each of `times`."""
        inside = np.clip(times, self.times[0], self.times[-1])
        corner = np.searchsorted(self.times, inside, "right") - 1
        mean = (self.values[corner] + np.interp(inside, self.times, self.values)) / 2
        return np.asarray(self._areas[corner] + (inside - self.times[corner]) * mean)


@dataclass(frozen=True, eq=False)
class Adc:
    """A readout. The receiver takes off `phase + 2 pi frequency t + modulation`, with t counted from `delay`."""

    samples: int
    dwell: float
    delay: float
    frequency: float
    phase: float
    frequency_ppm: float
    phase_rad_per_mhz: float
    modulation: Reals | None

    @property
    def times(self) -> Reals:
        """Of the samples, from the start of the block: each is taken in the middle of its dwell."""
        return self.delay + (np.arange(self.samples) + 0.5) * self.dwell


@dataclass(frozen=True)
class Label:
    """Sets a counter or a flag to `value`, or adds to it."""

    name: str
    value: float
    adds: bool


@dataclass(frozen=True)
class SoftDelay:
    """The block lasts `entered / factor + offset`, where the operator enters the time called `hint`."""

    hint: str
    offset: float
    factor: float


@dataclass(frozen=True, eq=False)
class Extensions:
    """What a block does beside its RF, gradients and readout."""

    labels: tuple[Label, ...] = ()
    awaits_trigger: bool = False
    soft_delay: SoftDelay | None = None
    rotation: Reals | None = None
    """(3, 3): turns the block's gradients."""
    rf_shim: tuple[float, ...] | None = None
    """Magnitude and phase of each transmit channel in turn."""


@dataclass(frozen=True, slots=True)
class FileBlock:
    """Events that start together. Blocks that name the same event share one object."""

    number: int
    duration: float
    rf: Rf | None
    gradients: tuple[Gradient | None, ...]
    """Along x, y and z."""
    adc: Adc | None
    extensions: Extensions

    @property
    def plays_rf(self) -> bool:
        """Whether any channel has any RF."""
        rf = self.rf
        return bool(rf and rf.amplitude and any(each.samples.any() for each in rf.envelope.channels))

    @property
    def moment(self) -> Reals:
        """The integral of the gradients over the block, in cycles per metre."""
        return self.turned(np.array([0.0 if each is None else each.area for each in self.gradients]))

    def moments(self, times: Reals) -> Reals:
        """The integral of the gradients from the block's start to each of `times`, as (times, 3)."""
        return self.turned(self.unturned_moments(times))

    def unturned_moments(self, times: Reals) -> Reals:
        """The same before the block's rotation."""
        moments = np.zeros((len(times), 3))
        for axis, gradient in enumerate(self.gradients):
            if gradient is not None:
                moments[:, axis] = gradient.area_until(times)
        return moments

    def turned(self, vectors: Reals) -> Reals:
        """Rows of vectors after the block's rotation."""
        return vectors if self.extensions.rotation is None else vectors @ self.extensions.rotation.T


@dataclass(frozen=True, eq=False)
class PulseqFile:
    """A whole file. `definitions` holds each one's text."""

    version: tuple[int, int, int]
    definitions: dict[str, str]
    blocks: list[FileBlock]
    signature: str | None = None

    @property
    def field_of_view(self) -> list[float]:
        """The up to three sizes of its FOV definition, in metres."""
        sizes = self.numbers("FOV")[:3]
        return [size / 1e3 for size in sizes] if max(sizes, default=0) > MOST_FOV_M else sizes

    def numbers(self, name: str) -> list[float]:
        """The values of a definition; none if it is missing or is not finite numbers."""
        try:
            values = [float(word) for word in self.definitions.get(name, "").split()]
        except ValueError:
            return []
        return values if np.isfinite(values).all() else []
