"""The slice that the pulses of a Pulseq file excite: its direction, place and thickness."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.pulse.slice_position import followed_position
from spinsmith_workers.formats.pulseq import sense as pulseq_sense
from spinsmith_workers.formats.pulseq.events import FileBlock

_LEAST_SWEEP_PER_M = 1.0
"""A gradient that winds less during the pulse would select a slab of over a metre."""
_CROOKED = 0.02
"""The share of a pulse's gradient that may point off its main direction."""
_PROFILE_BINS, _PROFILE_POINTS = 512, 16384
"""These see slices up to 256 over the time-bandwidth product thicknesses away, at 32 points a cycle."""
_SAME_PLACE = 0.25
"""In thicknesses, and in radians between two directions: less is one slice."""
_CENTRED = 0.02
"""In thicknesses: a profile this near to where the frequency offset puts it is taken to be there."""
_FAR = 1 / 8
"""In cycles for each bin. A slice that the RF's own phase moves further is near to where the bins alias."""


def unmodelled(block: FileBlock, fault: str, mend: str) -> FieldError:
    """The refusal of something that a block does."""
    return FieldError("file", f"block {block.number} {fault}, which cannot be modelled; {mend}")


def shape_key(block: FileBlock) -> Hashable:
    """Equal for blocks whose pulses differ only in amplitude and phase."""
    rf, rotation = block.rf, block.extensions.rotation
    assert rf is not None
    turned = None if rotation is None or not any(block.gradients) else rotation.tobytes()
    return rf.envelope, rf.delay, rf.frequency, rf.frequency_ppm, block.gradients, turned


def sweep(block: FileBlock) -> FloatArray:
    """The gradients' integral (samples, 3) from the start of a block's pulse to each of its samples."""
    rf = block.rf
    assert rf is not None
    steps = np.append(0, np.arange(len(rf.envelope.samples)) + 0.5)
    moments = block.moments(rf.delay + steps * rf.envelope.raster)
    return np.asarray(moments[1:] - moments[0])


def field(block: FileBlock, larmor_mhz: float) -> ComplexArray:
    """A block's pulse on its raster at unit amplitude and no phase offset, with its frequency offset."""
    rf = block.rf
    assert rf is not None
    times = (np.arange(len(rf.envelope.samples)) + 0.5) * rf.envelope.raster
    return np.asarray(rf.envelope.samples * pulseq_sense.carrier(rf.offset_hz(larmor_mhz) * times))


@dataclass(frozen=True)
class ExcitedSlice:
    """A slice `position` metres along its `normal`. A pulse without a gradient gives no `thickness`."""

    normal: FloatArray
    position: float = 0.0
    thickness: float | None = None
    """The full width at half maximum of the small-tip profile."""

    @property
    def centre(self) -> float:
        """Where the signal model has it, which plays the file's phases as they stand."""
        return pulseq_sense.as_kernels_see(self.position)

    @property
    def axes(self) -> FloatArray:
        """As rows, the two axes of the image and the normal. The file's own axes stay in their order."""
        first, second = np.delete(np.eye(3), np.abs(self.normal).argmax(), axis=0)
        first = first - (first @ self.normal) * self.normal
        first /= np.linalg.norm(first)
        across = np.cross(self.normal, first)
        return np.array([first, across * np.sign(across @ second), self.normal])


def held(block: FileBlock, excited: ExcitedSlice, larmor_mhz: float) -> FloatArray | float:
    """The share of each sample that the slice feels, where a pulse's own phase moves it off centre.

    The spins turn on while a sample is held. A frequency offset turns with them.
    """
    rf = block.rf
    assert rf is not None
    if rf.offset_hz(larmor_mhz) or not excited.position or len(rf.envelope.samples) < 2:
        return 1.0
    return np.sinc(excited.position * np.gradient(sweep(block) @ excited.normal))


def excited_slices(
    excitations: list[FileBlock], larmor_mhz: float
) -> tuple[list[ExcitedSlice], dict[Hashable, int]]:
    """The parallel slices of these pulses by rising position, and the slice of each selective pulse's `shape_key`.

    Each slice is as its most frequent pulse has it.
    """
    keys = list(map(shape_key, excitations))
    first = dict(zip(keys[::-1], excitations[::-1], strict=True))
    found = {key: _slice_of(first[key], larmor_mhz) for key, _ in Counter(keys).most_common()}
    selective = {key: each for key, each in found.items() if each.thickness}
    if not selective:
        return [next(iter(found.values()))], {}
    main_key, main = next(iter(selective.items()))
    assert main.thickness is not None
    slices: list[ExcitedSlice] = []
    for key, each in selective.items():
        if np.linalg.norm(np.cross(each.normal, main.normal)) > _SAME_PLACE:
            fault = f"excites a second slice, at an angle to block {first[main_key].number}'s"
            raise unmodelled(first[key], fault, "give a file for each direction")
        if all(abs(each.position - other.position) > _SAME_PLACE * main.thickness for other in slices):
            slices.append(each)
    slices.sort(key=lambda each: each.position)
    positions = np.array([each.position for each in slices])
    return slices, {key: int(np.abs(positions - each.position).argmin()) for key, each in selective.items()}


def _slice_of(block: FileBlock, larmor_mhz: float) -> ExcitedSlice:
    rf, moments = block.rf, sweep(block)
    assert rf is not None
    normal = moments[np.linalg.norm(moments, axis=1).argmax()]
    if np.linalg.norm(normal) < _LEAST_SWEEP_PER_M:
        return ExcitedSlice(np.array([0.0, 0.0, 1.0]))
    normal = normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])
    along = moments @ normal
    extent = np.ptp(along)
    if np.abs(moments - np.outer(along, normal)).max() > _CROOKED * extent or not extent:
        raise unmodelled(block, "excites along more than one direction", "use a slice-selective pulse")

    # The profile is the Fourier transform of the field over the gradient's integral. It is taken about the
    # place that the frequency offset selects, which can be many thicknesses away.
    weights = np.abs(rf.envelope.samples)
    gradient = np.average(np.gradient(along), weights=weights) / rf.envelope.raster
    steady = abs(gradient) * rf.envelope.duration > extent / 2
    tuned = pulseq_sense.position_of(rf.offset_hz(larmor_mhz), gradient) if steady else 0.0
    count = min(_PROFILE_BINS, max(len(along) // 2, 1))
    values = pulseq_sense.converted(field(block, larmor_mhz), pulseq_sense.FILE, pulseq_sense.KERNELS)
    if not tuned:
        followed = followed_position(values[:, None], 2 * np.pi * np.diff(along))
        tuned = followed if abs(followed) * extent > _FAR * count else 0.0
    values = values / pulseq_sense.carrier(tuned * along, pulseq_sense.KERNELS)
    bins, share = np.divmod((along - along.min()) / extent * count, 1)
    binned = np.zeros(count + 2, complex)
    np.add.at(binned, bins.astype(int), values * (1 - share))
    np.add.at(binned, bins.astype(int) + 1, values * share)
    profile = np.abs(np.fft.fftshift(np.fft.ifft(binned, _PROFILE_POINTS)))
    excess = np.pad(profile / profile.max() - 0.5, 1, constant_values=-0.5)
    before = np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0))
    crossings = before + excess[before] / (excess[before] - excess[before + 1]) - 1
    edges = (crossings / _PROFILE_POINTS - 0.5) * count / extent
    if len(edges) > 2:
        raise unmodelled(block, f"excites {len(edges) // 2} slices at once", "use a single-band pulse")
    thickness, shift = float(edges[1] - edges[0]), float(edges.mean())
    return ExcitedSlice(normal, tuned + shift * (abs(shift) > _CENTRED * thickness), thickness)
