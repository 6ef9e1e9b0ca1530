"""The spec of a pulse's evaluation."""

from typing import Literal, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.pulse.problem import MAX_DURATION_S, MIN_SAMPLES, Purpose
from spinsmith_kernels.pulse.waveform import Pulse
from spinsmith_workers.formats.pulseq import read_pulseq
from spinsmith_workers.formats.pulseq_events import Block, Rf
from spinsmith_workers.framework.spec import FieldError, FileSource, Section, Spec
from spinsmith_workers.kinds.pulse.sections.parts import (
    CONJUGATED,
    FILE_NAME,
    MAX_OWN_SAMPLES,
    OwnPulse,
    Tissue,
)
from spinsmith_workers.kinds.pulse.sections.safeguards import BodyLimits
from spinsmith_workers.kinds.pulse.sections.spec import MAX_SLICES, Position
from spinsmith_workers.sections.scanner import Scanner

_USES: dict[str, Purpose] = {"e": "excitation", "r": "refocusing", "i": "inversion"}
_OFF_AXIS = 1e-3
"""A gradient that leaves its main direction by more than this share selects in more than one dimension."""
_LISTED = 6


class PulseqPulse(Section):
    """One RF pulse of a Pulseq file, with the gradient that is played during it."""

    file: str
    """A .seq file of version 1.4 or 1.5."""
    block: int | None = Field(default=None, ge=1)
    """The number of the pulse's block; by default the first that has RF."""
    conjugate_rf: bool | None = None
    """If true, a positive frequency offset selects a positive position, and if false a negative one.
    By default true, or as `pulse-export` wrote the file."""

    _block: Block = PrivateAttr()
    _others: list[int] = PrivateAttr()
    _conjugate: bool = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        try:
            file = read_pulseq(self.file.rpartition("/")[2], cast(FileSource, info.context)(self.file))
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        usual = file.definitions.get("Name") != FILE_NAME or CONJUGATED in file.definitions
        self._conjugate = usual if self.conjugate_rf is None else self.conjugate_rf
        pulses = [(block, block.rf) for block in file.blocks if block.rf and block.rf.amplitude]
        if not pulses:
            raise FieldError("file", "holds no RF pulse; give a file that does")
        firsts = {id(rf.envelope): block.number for block, rf in reversed(pulses)}
        chosen = [(block, rf) for block, rf in pulses if self.block in (None, block.number)]
        if not chosen:
            numbers = ", ".join(map(str, sorted(firsts.values())[:_LISTED]))
            raise FieldError("block", f"{self.block} has no RF pulse; choose one that has, such as {numbers}")
        self._block, rf = chosen[0]
        self._others = sorted(number for shape, number in firsts.items() if shape != id(rf.envelope))
        if (np.diff(rf.envelope.times) < 0).any():
            raise FieldError("block", "drives several transmit channels; choose a pulse of one")
        if rf.envelope.duration > min(MAX_DURATION_S, MAX_OWN_SAMPLES * rf.envelope.raster):
            raise FieldError(
                "block",
                f"has a pulse of {1e3 * rf.envelope.duration:g} ms, which is too long; choose another",
            )
        self._gradient_hz_per_m(rf.delay + np.linspace(0, rf.envelope.duration, 200))
        return self

    @property
    def _rf(self) -> Rf:
        assert self._block.rf is not None
        return self._block.rf

    @property
    def purpose(self) -> Purpose | None:
        """What the file says that the pulse is for."""
        return _USES.get(self._rf.use)

    def notes(self) -> list[str]:
        """A warning if the file has other pulses, and none was chosen."""
        if self.block or not self._others:
            return []
        others = ", ".join(map(str, self._others[:_LISTED]))
        return [
            f"This is the pulse of block {self._block.number}. For the file's others, set pulseq.block to {others}."
        ]

    def _gradient_hz_per_m(self, edges: FloatArray) -> FloatArray:
        """The mean in each step, along the slice's normal."""
        vectors = np.diff(self._block.moments(edges), axis=0) / np.diff(edges)[:, None]
        strongest = vectors[np.linalg.norm(vectors, axis=1).argmax()]
        if not strongest.any():
            return np.zeros(len(vectors))
        normal = strongest / np.linalg.norm(strongest) * np.sign(strongest[np.abs(strongest).argmax()])
        along = vectors @ normal
        if np.abs(vectors - np.outer(along, normal)).max() > _OFF_AXIS * np.abs(along).max():
            raise FieldError(
                "block", "has a gradient that changes its direction; choose a slice-selective pulse"
            )
        return np.asarray(along)

    def pulse(self, scanner: Scanner) -> Pulse:
        """In tesla, and in the sense of rotation of a design."""
        rf, samples = self._rf, self._rf.envelope.samples
        parts = -(-MIN_SAMPLES // max(samples.size, 1))
        dt_s, samples = rf.envelope.raster / parts, np.repeat(samples, parts)
        edges = np.arange(samples.size + 1) * dt_s
        hertz = rf.frequency + 1e-6 * rf.frequency_ppm * scanner.gamma * scanner.field_strength_t
        carrier = np.exp(1j * (rf.phase + 2 * np.pi * hertz * (edges[1:] - dt_s / 2)))
        gradient = self._gradient_hz_per_m(rf.delay + edges) / scanner.gamma
        field = rf.amplitude * samples * carrier / scanner.gamma
        return Pulse(field.conj() if self._conjugate else field, gradient, dt_s)


class PulseEvaluationSpec(Spec):
    """What your own RF pulse does, whether it is selective or not, and adiabatic or not."""

    kind: Literal["pulse-evaluation"]
    pulse: OwnPulse | None = None
    """The pulse as arrays."""
    pulseq: PulseqPulse | None = None
    """Or the pulse in a Pulseq file."""
    pulse_type: Purpose | None = None
    """By default what the file says, or an excitation up to 135 degrees."""
    flip_deg: float | None = Field(default=None, ge=0.1, le=180)
    """What was meant; by default the flip angle at the centre of the innermost slice."""
    slice_centres_mm: list[Position] | None = Field(default=None, min_length=1, max_length=MAX_SLICES)
    """What was meant; by default where simulation finds the slices."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.05, le=300)
    """What was meant; by default the measured width."""
    safeguards: BodyLimits = BodyLimits()
    """Beyond these limits, the report warns."""
    scanner: Scanner = Scanner()
    """Its amplifier, field strength and limits count."""
    tissue: Tissue = Tissue()
    """In which the report shows the effect of relaxation."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.pulse is None) == (self.pulseq is None):
            raise FieldError(
                "pulse", "give either pulse, with rf_ut, gradient_mt_per_m and dt_s, or pulseq, with a file"
            )
        if self.pulse_type == "excitation" and (self.flip_deg or 0) > 175:
            raise FieldError(
                "flip_deg", "leaves no transverse signal; give at most 175, or pulse_type inversion"
            )
        if not self.waveforms().gradient_t_per_m.any():
            for name in "slice_centres_mm", "slice_thickness_mm":
                if getattr(self, name):
                    raise FieldError(
                        name, "means nothing for a pulse without a gradient; remove it, or add the gradient"
                    )
        return self

    def waveforms(self) -> Pulse:
        """The pulse in SI units."""
        if self.pulseq:
            return self.pulseq.pulse(self.scanner)
        assert self.pulse is not None
        return self.pulse.pulse()
