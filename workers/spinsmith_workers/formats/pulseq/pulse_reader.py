"""The RF pulse of a Pulseq block, with the gradient that is played during it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.pulse.problem import MIN_SAMPLES, Purpose
from spinsmith_kernels.pulse.waveform import Pulse, averaged
from spinsmith_workers.formats.pulseq.events import Envelope, Extensions, FileBlock, Gradient, Rf
from spinsmith_workers.formats.pulseq.sense import FILE, KERNELS, carrier, converted

PURPOSES: dict[str, Purpose] = {"e": "excitation", "r": "refocusing", "i": "inversion"}
"""By the initial of a file's `use`."""
MAX_OWN_SAMPLES = 50_000
"""50 ms on an RF raster of 1 us. The report on such a pulse takes about a minute."""
_OFF_AXIS = 1e-3
"""A gradient that leaves its main direction by more than this share selects in more than one dimension."""
_STEP_CYCLES = 0.02
"""A scanner turns the phase of a frequency offset smoothly. Steps of so little lose under a thousandth."""
_AVERAGED_SAMPLES, _LOST_ENERGY = (10_000, MAX_OWN_SAMPLES), 1e-3
"""A pulse of more samples than can be simulated is averaged to the first of these that loses less of its energy."""


@dataclass(frozen=True)
class Waveforms:
    """A pulse in SI units and in the kernels' sense."""

    pulse: Pulse
    frame_hz: float = 0.0
    """The frequency offset of a file's pulse that has no gradient. It is left out of the RF, however large it is."""


def _normal_of(vectors: FloatArray) -> FloatArray:
    strongest = vectors[np.linalg.norm(vectors, axis=1).argmax()]
    sign = np.sign(strongest[np.abs(strongest).argmax()])
    return np.asarray(sign * strongest / (np.linalg.norm(strongest) or 1.0))


@dataclass(frozen=True)
class PulseReader:
    """A `block` that has RF, which is written in this `sense`. `gamma` is in hertz per tesla."""

    block: FileBlock
    gamma: float
    sense: int = FILE

    def read(self, field_strength: float, *, with_frame: bool = True) -> Waveforms:
        """The pulse in tesla. Without a frame, any frequency offset is in its RF."""
        rf = self._rf
        larmor_mhz = 1e-6 * self.gamma * field_strength
        hertz, phase = rf.offset_hz(larmor_mhz), rf.offset_rad(larmor_mhz)
        frame_hz, samples = 0.0, rf.envelope.samples
        if with_frame and not self._gradient_hz_per_m(self._coarse_edges).any():
            frame_hz, hertz = hertz * FILE * self.sense, 0.0
        if samples.size <= MAX_OWN_SAMPLES:
            return Waveforms(self._pulse(hertz, phase, samples.size), frame_hz)
        energy = (rf.amplitude / self.gamma) ** 2 * np.sum(np.abs(samples) ** 2) * rf.envelope.raster
        for fewer in _AVERAGED_SAMPLES:
            if (pulse := self._pulse(hertz, phase, fewer)).energy_t2_s > (1 - _LOST_ENERGY) * energy:
                return Waveforms(pulse, frame_hz)
        fault = f"has a pulse of {1e3 * rf.envelope.duration:g} ms, which is too long for its detail"
        raise FieldError("pulseq.block", f"{fault}; choose another")

    @property
    def _rf(self) -> Rf:
        assert self.block.rf is not None
        return self.block.rf

    @property
    def normal(self) -> FloatArray:
        """The direction in which positions count; zeros for a pulse without a gradient."""
        return _normal_of(np.diff(self.block.moments(self._coarse_edges), axis=0))

    @property
    def _coarse_edges(self) -> FloatArray:
        return self._rf.delay + np.linspace(0, self._rf.envelope.duration, 200)

    def _gradient_hz_per_m(self, edges: FloatArray) -> FloatArray:
        """The mean in each step, along the slice's normal."""
        vectors = np.diff(self.block.moments(edges), axis=0) / np.diff(edges)[:, None]
        normal = _normal_of(vectors)
        along = vectors @ normal
        if np.abs(vectors - np.outer(along, normal)).max() > _OFF_AXIS * np.abs(along).max():
            raise FieldError(
                "pulseq.block", "has a gradient that changes its direction; choose a slice-selective pulse"
            )
        return np.asarray(along)

    def _pulse(self, hertz: float, phase: float, samples: int) -> Pulse:
        """With these offsets of frequency and phase, and averaged if it has more than so many samples."""
        rf, envelope = self._rf, self._rf.envelope
        size, cycles = envelope.samples.size, abs(hertz) * envelope.raster
        parts = max(
            math.ceil(MIN_SAMPLES / size), min(math.ceil(cycles / _STEP_CYCLES), MAX_OWN_SAMPLES // size)
        )
        dt_s, field = envelope.raster / parts, envelope.samples.repeat(parts)
        field = field * carrier(phase / math.tau + hertz * dt_s * (np.arange(field.size) + 0.5))
        if samples < size:
            field, dt_s = averaged(field, dt_s, envelope.duration / samples), envelope.duration / samples
        gradient = self._gradient_hz_per_m(rf.delay + np.arange(field.size + 1) * dt_s)
        field = converted(rf.amplitude * field, self.sense, KERNELS)
        return Pulse(field / self.gamma, gradient / self.gamma, dt_s)


def block_of(rf: Any, gradient: Any, raster: float) -> FileBlock:
    """PyPulseq's events as the block that a file would give. `raster` is the RF's."""
    if getattr(rf, "type", None) != "rf" or (
        gradient and getattr(gradient, "type", None) not in ("trap", "grad")
    ):
        raise TypeError("give PyPulseq's RF event, and then any one gradient event")
    envelope = Envelope(np.asarray(rf.signal, complex), np.asarray(rf.t, float), rf.shape_dur, raster)
    offsets = rf.freq_offset, rf.phase_offset, rf.freq_ppm, rf.phase_ppm
    along = None
    if gradient and gradient.type == "trap":
        times = np.cumsum([gradient.delay, gradient.rise_time, gradient.flat_time, gradient.fall_time])
        along = Gradient(times, gradient.amplitude * np.array([0.0, 1, 1, 0]))
    elif gradient:
        times = gradient.delay + np.r_[0, gradient.tt, gradient.shape_dur]
        along = Gradient(times, np.r_[gradient.first, gradient.waveform, gradient.last])
    played = Rf(1.0, envelope, rf.delay, rf.center, *offsets, rf.use[:1])
    return FileBlock(1, rf.delay + rf.shape_dur, played, (None, None, along), None, Extensions())
