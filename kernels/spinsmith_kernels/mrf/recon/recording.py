"""A scan's data, behind the one interface that a reconstruction needs.

`Kspace`, `ImageSeries` and `Volume` are its forms.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, Float32Array, FloatArray, IntArray
from spinsmith_kernels.mrf.recon.calibration import Gridded
from spinsmith_kernels.mrf.recon.encoding import Operator
from spinsmith_kernels.mrf.recon.field_maps import usable_b0, usable_b1
from spinsmith_kernels.mrf.recon.measurability import Unmeasured
from spinsmith_kernels.mrf.recon.noise import covariance_of
from spinsmith_kernels.mrf.recon.options import ReconOptions
from spinsmith_kernels.mrf.recon.state import Reading, Residual, SliceInWork, Subspace, VoxelMaps
from spinsmith_kernels.mrf.scan.convention import Convention, receiver_phases, receiver_turns, sign_matters
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.signal.model import SignalModel
from spinsmith_kernels.mrf.signal.simulation import RecordedModel


@dataclass(eq=False, kw_only=True)
class Recording(ABC):
    """The slices of a scan. Each map is (slices, rows, columns), or has one slice for all."""

    scan: Scan
    framing: Framing
    shape: tuple[int, ...]
    slices: int = 1
    coils: int = 1
    noise_sd: float | None = None
    """Of one complex value, taken as white. It is measured if left out."""
    b1_map: FloatArray | None = None
    receiver_follows_rf: bool | None = None
    rf_phase_sign: int | None = None
    """These two are told from the data if left out."""
    watched: BoolArray | None = None
    """A few voxels whose series are kept beside their fits, for a figure."""

    @property
    def conventions(self) -> list[Convention]:
        """Those that the data may have, the likeliest first. An ideal slice's sign is that of `simulate_fisp`."""
        scan, sign = self.scan, self.rf_phase_sign or (1 if self.scan.timeline else -1)
        follows = [self.receiver_follows_rf is not False]
        follows += [False] * (self.receiver_follows_rf is None and receiver_turns(scan))
        # In balanced SSFP the other sign only mirrors the off-resonance, so the data cannot tell it.
        signs = [sign] + [-sign] * (self.rf_phase_sign is None and not scan.balanced and sign_matters(scan))
        return [Convention(*each) for each in itertools.product(follows, signs)]

    def fat_conventions(self, water: Convention) -> list[Convention]:
        """Those that fat may have beside water of this one, the likeliest first: the sense of a B0 map."""
        return (
            [water] if sign_matters(self.scan) else [replace(water, rf_phase_sign=sign) for sign in (-1, 1)]
        )

    @cached_property
    def echo_offsets(self) -> FloatArray:
        """Each frame's echo time less their mean; all zero if they are equal."""
        echoes = self.framing.per_frame(self.scan.echo_times)
        return np.asarray((echoes - echoes.mean()) * (np.ptp(echoes) > 1e-7))

    def recorded(self, model: SignalModel, convention: Convention | None = None) -> SignalModel:
        """A model of the scan, as these data hold its signals."""
        return RecordedModel(
            model, convention or self.conventions[0], receiver_phases(self.scan), self.framing
        )

    def b1(self, index: int) -> FloatArray | None:
        """Of each voxel of a slice, if it is known."""
        return None if self.b1_map is None else usable_b1(slice_of(self.b1_map, index)).ravel()

    def reading(self) -> Reading:
        """How the samples are to be read, where their files leave that open."""
        return Reading()

    def gain(self, index: int, data: Gridded) -> FloatArray:
        """The coil maps' root sum of squares, which the images carry and the density must not."""
        return np.ones(self.shape)

    @abstractmethod
    def probes(self, reading: Reading) -> NDArray[Any]:
        """A few time courses (count, frames) in the data, each a sum of fingerprints."""


@dataclass(eq=False, kw_only=True)
class Slices(Recording):
    """A recording whose slices are solved one by one."""

    shape: tuple[int, int]

    def with_lag(self, reading: Reading, basis: NDArray[Any]) -> Reading:
        """The reading with any lag of the gradients that the data show. Their time courses lie in the `basis`."""
        return reading

    def with_sense(self, subspace: Subspace) -> Reading:
        """The subspace's reading, in the sense in which a given map of B0 explains the blur of the data."""
        return subspace.reading

    def weights(self, reading: Reading) -> Float32Array | None:
        """The density weights (arms, samples), if there is a trajectory."""
        return None

    def norm(self, index: int, subspace: Subspace, rng: np.random.Generator) -> float:
        """A bound on the norm of a slice's normal operator. Without a B0 map, it holds for all slices."""
        return 1.0

    def normal(self, index: int, subspace: Subspace, data: Gridded) -> Operator:
        """A slice's normal operator."""
        return lambda images: images

    def blur_hz(self, images: NDArray[Any]) -> float:
        """The off-resonance that blurs the worst part of a slice's solved images, as far as they show it."""
        return 0.0

    @abstractmethod
    def grid(self, index: int, subspace: Subspace, options: ReconOptions) -> Gridded:
        """A slice's data in the subspace."""

    @abstractmethod
    def residual(
        self, work: SliceInWork, subspace: Subspace, model: SignalModel, maps: VoxelMaps
    ) -> Residual:
        """How a slice's data differ from a simulation of its maps."""


@dataclass(eq=False, kw_only=True)
class Sampled(Recording):
    """A recording of k-space."""

    coil_maps: NDArray[Any] | None = None
    """(slices, rows, columns, coils). They are estimated if left out."""
    b0_hz: FloatArray | None = None
    noise: NDArray[Any] | None = None
    """Readouts without signal, (readouts, coils, samples), in place of any among the rows."""
    noise_has_level: bool = True
    """If not, `noise` was read at an unknown bandwidth. It then tells only how the coils' noise is related."""

    @property
    def estimates_coil_maps(self) -> bool:
        """Whether the sensitivities come from the data."""
        return self.coils > 1 and self.coil_maps is None

    @property
    def readings(self) -> list[Reading]:
        """Those that the files allow, the likeliest first."""
        return [Reading()]

    def b0(self, index: int, reading: Reading) -> FloatArray | None:
        """A slice's given map of B0, in the sense of the samples and without holes."""
        return None if self.b0_hz is None else reading.b0_sign * usable_b0(slice_of(self.b0_hz, index))

    def covariance(
        self, own: NDArray[Any] | None, estimate: Callable[[], ComplexArray], conjugated: bool = False
    ) -> ComplexArray:
        """That of the coils' noise: as stated, or from any readouts of noise, or else as an `estimate`."""
        if self.noise_sd is not None:
            return np.asarray(np.eye(self.coils) * self.noise_sd**2, complex)
        noise = own if self.noise is None else self.noise
        if noise is None or not noise.any():
            return estimate()
        measured = covariance_of(noise.conj() if conjugated else noise)
        if self.noise_has_level:
            return measured
        return np.asarray(measured * estimate().trace().real / measured.trace().real)

    @property
    @abstractmethod
    def times(self) -> FloatArray | None:
        """Of a readout's samples from its echo, in seconds, if they are known."""

    @property
    @abstractmethod
    def has_response(self) -> bool:
        """Whether the trajectory has been through a measured response of the gradients."""

    @property
    @abstractmethod
    def visits(self) -> float:
        """The frames that share an arm, on average."""

    @property
    @abstractmethod
    def arms(self) -> list[IntArray]:
        """The frames of each arm that is played several times."""

    @abstractmethod
    def unmeasured(self) -> Unmeasured | None:
        """Both times, if the scan hardly returns to the centre of k-space."""

    @abstractmethod
    def time_grid(self, hz: float) -> FloatArray | None:
        """When each point of the grid is read, if that is clear enough for spins `hz` off resonance."""


def slice_of(stack: NDArray[Any], index: int) -> NDArray[Any]:
    """One slice of a map, which may have one for all."""
    return np.asarray(stack[index % len(stack)])


def energy(values: NDArray[Any]) -> float:
    """The sum of the squared magnitudes, in double precision."""
    return float(np.sum(np.abs(values).astype(float) ** 2))
