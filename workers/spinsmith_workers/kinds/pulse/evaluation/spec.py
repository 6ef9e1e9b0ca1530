"""The spec of a pulse's evaluation."""

from functools import cached_property
from typing import Literal, Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.pulse.problem import MAX_SLICES, Purpose
from spinsmith_workers.formats.pulseq.events import FileBlock, Rf
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.pulse_reader import PulseReader, Waveforms
from spinsmith_workers.formats.pulseq.pulse_writer import CONJUGATED, FILE_NAME, MIRRORED
from spinsmith_workers.formats.pulseq.sense import FILE
from spinsmith_workers.framework.spec import FieldError, FileSource, Section, Spec
from spinsmith_workers.kinds.pulse.sections.parts import OwnPulse, RelaxationSpec
from spinsmith_workers.kinds.pulse.sections.safeguards import BodyLimits
from spinsmith_workers.kinds.pulse.sections.spec import Position
from spinsmith_workers.sections.scanner import Scanner

_USES: dict[str, Purpose] = {"e": "excitation", "r": "refocusing", "i": "inversion"}
_LISTED = 6


class PulseqPulse(Section):
    """One RF pulse of a Pulseq file, with the gradient that is played during it."""

    file: str
    """A .seq file of version 1.2 to 1.5."""
    block: int | None = Field(default=None, ge=1)
    """The number of the pulse's block; by default the first that has RF."""
    conjugate_rf: bool | None = None
    """If true, a positive frequency offset selects a positive position, and if false a negative one.
    By default true, as Pulseq has it, unless `pulse-export` wrote the file for the other sense."""

    _block: FileBlock = PrivateAttr()
    _others: list[int] = PrivateAttr()
    _gradient_raster_s: float = PrivateAttr()
    _sense: int = PrivateAttr()
    _exported_unconjugated: bool = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        try:
            file = parse_pulseq(self.file.rpartition("/")[2], cast(FileSource, info.context)(self.file))
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        self._gradient_raster_s = (file.numbers("GradientRasterTime") or [0.0])[0]
        marks = {CONJUGATED, MIRRORED} & file.definitions.keys()
        usual = MIRRORED not in marks if self.conjugate_rf is None else self.conjugate_rf
        self._sense = FILE if usual else -FILE
        self._exported_unconjugated = file.definitions.get("Name") == FILE_NAME and not marks
        pulses = [(block, block.rf) for block in file.blocks if block.rf and _plays(block.rf)]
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
        return self

    @property
    def _rf(self) -> Rf:
        assert self._block.rf is not None
        return self._block.rf

    @property
    def purpose(self) -> Purpose | None:
        """What the file says that the pulse is for."""
        return _USES.get(self._rf.use)

    @property
    def gradient_raster_s(self) -> float:
        """Zero if the file states none."""
        return self._gradient_raster_s

    @property
    def may_be_mirrored(self) -> bool:
        """Whether it was exported with the RF as designed, which earlier releases did by default."""
        return self._exported_unconjugated and self.conjugate_rf is None

    def remarks(self) -> list[str]:
        """Which pulse it is, if the file has others and none was chosen."""
        if self.block or not self._others:
            return []
        others = ", ".join(map(str, self._others[:_LISTED]))
        return [
            f"This is the pulse of block {self._block.number}. For the file's others, set pulseq.block to {others}."
        ]

    def waveforms(self, scanner: Scanner) -> Waveforms:
        """The pulse in tesla; or a `FieldError` under `pulseq`."""
        return PulseReader(self._block, scanner.gamma, self._sense).read(scanner.field_strength_t)


def _plays(rf: Rf) -> bool:
    return bool(rf.amplitude and rf.envelope.samples.any())


class PulseEvaluationSpec(Spec):
    """What your own RF pulse does, whether it is selective or not, and adiabatic or not."""

    kind: Literal["pulse-evaluation"]
    pulse: OwnPulse | None = None
    """The pulse as arrays."""
    pulseq: PulseqPulse | None = None
    """Or the pulse in a Pulseq file."""
    pulse_type: Purpose | None = None
    """By default what the file says, or an excitation up to 135 degrees."""
    flip_deg: float | None = Field(default=None, ge=0.1, le=100_000)
    """What was meant; by default the flip angle at the centre of the innermost slice."""
    slice_centres_mm: list[Position] | None = Field(default=None, min_length=1, max_length=MAX_SLICES)
    """What was meant; by default where simulation finds the slices."""
    slice_thickness_mm: float | None = Field(default=None, ge=0.05, le=300)
    """What was meant; by default the measured width."""
    safeguards: BodyLimits = BodyLimits()
    """Beyond these limits, the report warns."""
    scanner: Scanner = Scanner()
    """Its amplifier, field strength and limits count."""
    tissue: RelaxationSpec = RelaxationSpec()
    """In which the report shows the effect of relaxation."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.pulse is None) == (self.pulseq is None):
            raise FieldError(
                "pulse", "give either pulse, with rf_ut, gradient_mt_per_m and dt_s, or pulseq, with a file"
            )
        if self.pulse_type == "excitation" and 175 < (self.flip_deg or 0) <= 180:
            raise FieldError(
                "flip_deg", "leaves no transverse signal; give at most 175, or pulse_type inversion"
            )
        if not self.waveforms.pulse.gradient_t_per_m.any():
            for name in "slice_centres_mm", "slice_thickness_mm":
                if getattr(self, name):
                    raise FieldError(
                        name, "means nothing for a pulse without a gradient; remove it, or add the gradient"
                    )
        return self

    @cached_property
    def waveforms(self) -> Waveforms:
        """The pulse, from either source."""
        if self.pulseq:
            return self.pulseq.waveforms(self.scanner)
        assert self.pulse is not None
        return Waveforms(self.pulse.pulse())
