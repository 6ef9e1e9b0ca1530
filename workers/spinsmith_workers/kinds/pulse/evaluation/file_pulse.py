"""The section `pulseq` of an evaluation: one pulse of a file that any program wrote."""

import itertools
from typing import Self, cast

import numpy as np
from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_workers.formats.pulseq.echo_reader import EchoReader
from spinsmith_workers.formats.pulseq.events import FileBlock, Rf
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.pulse_reader import PURPOSES, PulseReader, Waveforms
from spinsmith_workers.formats.pulseq.pulse_writer import CONJUGATED, ECHOES, FILE_NAME, MIRRORED
from spinsmith_workers.formats.pulseq.sense import FILE
from spinsmith_workers.framework.spec import FieldError, FileSource, Section
from spinsmith_workers.sections.scanner import Scanner

_LISTED = 6


class PulseqPulse(Section):
    """One RF pulse of a Pulseq file, with the gradient that is played during it."""

    file: str
    """The Pulseq file, of version 1.2 to 1.5."""
    block: int | None = Field(default=None, ge=1)
    """The number of the block that holds the pulse. By default it is the first that has RF. The gradient may be
    oblique, and frequency offsets count."""
    conjugate_rf: bool | None = None
    """If true, a positive frequency offset selects a positive position, as Pulseq has it; if false, positions and
    frequencies are mirrored. By default it is true, unless `pulse-export` wrote the file for a scanner that mirrors
    them."""

    _block: FileBlock = PrivateAttr()
    _onward: list[FileBlock] = PrivateAttr()
    _exported_echoes: int = PrivateAttr()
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
        pulses = [(block, block.rf) for block in file.blocks if block.rf and block.plays_rf]
        if not pulses:
            raise FieldError("file", "holds no RF pulse; give a file that does")
        firsts = {id(rf.envelope): block.number for block, rf in reversed(pulses)}
        chosen = [(block, rf) for block, rf in pulses if self.block in (None, block.number)]
        if not chosen:
            numbers = ", ".join(map(str, sorted(firsts.values())[:_LISTED]))
            raise FieldError("block", f"{self.block} has no RF pulse; choose one that has, such as {numbers}")
        self._block, rf = chosen[0]
        self._onward = file.blocks[file.blocks.index(self._block) :]
        echoes = int((file.numbers(ECHOES) or [0])[0]) if file.definitions.get("Name") == FILE_NAME else 0
        # Each train of an exported pair is its excitation and so many more pulses.
        self._exported_echoes = (
            echoes if echoes > 0 and (len(pulses) - pulses.index(chosen[0])) % (echoes + 1) == 0 else 0
        )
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
        return PURPOSES.get(self._rf.use)

    @property
    def gradient_raster_s(self) -> float:
        """Zero if the file states none."""
        return self._gradient_raster_s

    @property
    def may_be_mirrored(self) -> bool:
        """Whether it was exported with the RF as designed, which earlier releases did by default."""
        return self._exported_unconjugated and self.conjugate_rf is None

    @property
    def is_exported_pair(self) -> bool:
        """Whether it is the excitation of a train that `pulse-export` wrote."""
        return self._exported_echoes > 0

    @property
    def echoes(self) -> int:
        """How many refocusing pulses follow. Where the file does not say which those are, they have one shape."""
        later = [block.rf for block in self._onward[1:] if block.rf]

        def refocuses(rf: Rf) -> bool:
            again = rf.envelope is self._rf.envelope and rf.amplitude == self._rf.amplitude
            return rf.use == "r" or (rf.use == "u" and rf.envelope is later[0].envelope and not again)

        return self._exported_echoes or len(list(itertools.takewhile(refocuses, later)))

    def echo_reader(self, echoes: int, scanner: Scanner) -> EchoReader:
        """Of the train that it excites."""
        return EchoReader(self._onward, echoes, scanner.hardware, self._sense)

    def remarks(self, is_pair: bool) -> list[str]:
        """Which pulse it is, if the file has others and none was chosen."""
        if is_pair:
            return []
        if self.purpose == "excitation" and self.echoes:
            return [
                "Refocusing pulses follow this one. To see their echoes, add echo_train: {}.",
                *self._choice(),
            ]
        return self._choice()

    def _choice(self) -> list[str]:
        if self.block or not self._others:
            return []
        others = ", ".join(map(str, self._others[:_LISTED]))
        return [
            f"This is the pulse of block {self._block.number}. For the file's others, set pulseq.block to {others}."
        ]

    def waveforms(self, scanner: Scanner) -> Waveforms:
        """The pulse in tesla; or a `FieldError` under `pulseq`."""
        return PulseReader(self._block, scanner.gamma, self._sense).read(scanner.field_strength_t)
