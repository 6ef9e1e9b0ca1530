"""The section `pulseq` of an evaluation: a parallel-transmit pulse that any program wrote."""

from typing import Annotated, Self, cast

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from spinsmith_kernels.pulse.problem import Purpose
from spinsmith_kernels.pulse.waveform import Waveform
from spinsmith_workers.formats.pulseq.events import FileBlock
from spinsmith_workers.formats.pulseq.parser import parse_pulseq
from spinsmith_workers.formats.pulseq.pulse_reader import PURPOSES
from spinsmith_workers.formats.pulseq.transmit_reader import transmit_waveform
from spinsmith_workers.framework.spec import FieldError, FileSource, Section
from spinsmith_workers.kinds.ptx.sections.conventions import REFERENCE_VOLTS
from spinsmith_workers.kinds.ptx.sections.maps import AS_LIST
from spinsmith_workers.kinds.ptx.sections.waveforms import MAX_SAMPLES
from spinsmith_workers.sections.scanner import Scanner

_SUBPULSE_GAP_S = 1e-3
"""RF that follows sooner, with no readout between, is probably a further subpulse."""
_LISTED = 6


class TransmitFile(Section):
    """One pulse of a Pulseq file, with a waveform for each channel (pTx-Pulseq) or with RF_SHIMS."""

    file: str = Field(max_length=4096)
    """The Pulseq file, of version 1.2 to 1.5."""
    block: Annotated[list[int], Field(min_length=1, max_length=2), AS_LIST] | None = None
    """The number of the block that holds the pulse, or `[first, last]` if its subpulses have a block each. By default
    it is the first block that has RF."""
    reference_voltage_v: float | None = Field(default=None, ge=0.1, le=5000)
    """The voltage that one channel plays when the file asks that channel for 500 Hz. Maps per volt need it, unless
    Spinsmith exported the file and recorded it there."""

    _blocks: list[FileBlock] = PrivateAttr()
    _later: list[FileBlock] = PrivateAttr()
    _definitions: dict[str, str] = PrivateAttr()
    _volts: list[float] = PrivateAttr()

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        try:
            data = cast(FileSource, info.context)(self.file)
            file = parse_pulseq(self.file.rpartition("/")[2], data, many_channels=True)
        except ValueError as error:
            raise FieldError("file", str(error)) from None
        if not (numbers := [block.number for block in file.blocks if block.plays_rf]):
            raise FieldError("file", "holds no RF pulse; give a file that does")
        first, last = (self.block or numbers)[0], self.block[-1] if self.block else numbers[0]
        self._blocks = [block for block in file.blocks if first <= block.number <= last]
        self._later = [block for block in file.blocks if block.number > last]
        self._definitions, self._volts = file.definitions, file.numbers(REFERENCE_VOLTS)
        if not any(block.plays_rf for block in self._blocks):
            raise FieldError("block", f"has no RF; choose one that has, such as {_listed(numbers)}")
        raster = next(block.rf.envelope.raster for block in self._blocks if block.rf)
        if (seconds := sum(block.duration for block in self._blocks)) > MAX_SAMPLES * raster:
            fault = f"lasts {1e3 * seconds:.4g} ms, and the most is {1e3 * MAX_SAMPLES * raster:g}"
            raise FieldError("block", f"{fault}; choose the blocks of one pulse")
        return self

    @property
    def volts(self) -> float | None:
        """As stated, or as the file of an export states it."""
        return self.reference_voltage_v or next((volts for volts in self._volts if volts > 0), None)

    @property
    def purpose(self) -> Purpose | None:
        """What the file says that the pulse is for."""
        return next(PURPOSES.get(block.rf.use) for block in self._blocks if block.rf)

    @property
    def period_s(self) -> float:
        """The pulse's blocks, and those that follow up to the next RF."""
        return sum(block.duration for block in self._blocks + self._pause)

    @property
    def _pause(self) -> list[FileBlock]:
        return self._later[: next((at for at, block in enumerate(self._later) if block.plays_rf), None)]

    def waveform(self, scanner: Scanner) -> Waveform:
        """As the file has it; or a `FieldError` under `pulseq`."""
        try:
            return transmit_waveform(self._blocks, scanner.gamma, scanner.field_strength_t)
        except ValueError as error:
            raise FieldError("pulseq.block", str(error)) from None

    def notes(self) -> tuple[list[str], list[str]]:
        """The warnings and the remarks about the RF that was passed over, if no block was chosen."""
        if self.block or not (others := [block.number for block in self._later if block.plays_rf]):
            return [], []
        own, pause = self._blocks[0].number, self._pause
        is_close = sum(block.duration for block in pause) < _SUBPULSE_GAP_S and not any(
            block.adc for block in self._blocks + pause
        )
        if is_close and not self._definitions.get("Name", "").startswith("spinsmith_"):
            mend = "If it belongs to the same pulse, set pulseq.block to the pulse's [first, last] blocks."
            return [
                f"Only block {own} was played, but more RF follows at once, in block {others[0]}. {mend}"
            ], []
        return [], [
            f"This is the pulse of block {own}. For the file's others, set pulseq.block to {_listed(others)}."
        ]


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:_LISTED]))
