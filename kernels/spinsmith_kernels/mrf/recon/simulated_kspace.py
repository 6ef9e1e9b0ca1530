"""The data of a reconstruction, if they are simulated from known maps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import Complex64Array, FloatArray
from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.mrf.recon.field_maps import usable_b0, usable_b1
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.off_resonance import OffResonance
from spinsmith_kernels.mrf.recon.recording import energy
from spinsmith_kernels.mrf.recon.simulation import coil_samples, complex_noise
from spinsmith_kernels.mrf.recon.state import Reading
from spinsmith_kernels.mrf.scan.convention import Convention
from spinsmith_kernels.mrf.signal.detuned import fat_model, fat_times
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.tissues import Tissues

_B1_DIGITS = 3
"""Voxels of one B1 are simulated together, and this rounding moves T2 by 0.1% at most."""
_FAT_B1_DIGITS = 2
"""Fat is simulated at each B1 without a table, and only its amount is measured."""
_LEAST_TIME = 1e-9
"""Stands for zero in air, which no model can divide by."""


@dataclass(frozen=True, eq=False)
class TrueMaps:
    """One slice of an object. Its density may be complex. Air has no density, or no T1 or T2."""

    tissues: Tissues
    density: NDArray[Any]
    fat: NDArray[Any] | None = None
    """The density of fat, which has its usual times. `density` is the water's."""

    @classmethod
    def of(
        cls,
        t1: FloatArray,
        t2: FloatArray,
        density: NDArray[Any],
        b1: FloatArray | None,
        b0_hz: FloatArray | None,
        **others: ArrayLike,
    ) -> Self:
        """From maps as people have them: with zeros in air, and holes in the fields."""
        fields = {} if b1 is None else {"b1": np.round(usable_b1(b1), _B1_DIGITS)}
        fields |= {} if b0_hz is None else {"off_resonance": usable_b0(b0_hz)}
        tissues = Tissues(*np.maximum([t1, t2], _LEAST_TIME), **fields).changed(**others)
        return cls(tissues, np.where((t1 > 0) & (t2 > 0), density, 0))


@dataclass(eq=False, kw_only=True)
class SimulatedKspace(Kspace):
    """The scan of each slice's `truth`. Its noise is `added_sd` in a sample, or else `snr_db` under the signal."""

    truth: Callable[[int], TrueMaps]
    added_sd: float | None = None
    snr_db: float = 60.0
    hides_coil_maps: bool = False
    accuracy: float = 1e-5
    seed: int = 0
    _last: tuple[int, Complex64Array, float] | None = field(default=None, init=False)

    @property
    def estimates_coil_maps(self) -> bool:
        return self.hides_coil_maps

    @property
    def conventions(self) -> list[Convention]:
        return super().conventions[:1]

    def alone(self, index: int) -> Self:
        return replace(super().alone(index), truth=lambda _: self.truth(index), seed=self.seed + index)

    def frames_of(self, index: int, reading: Reading | None = None) -> Complex64Array:
        return self.simulated(index)[0]

    def simulated(self, index: int) -> tuple[Complex64Array, float]:
        """A slice's samples (frames, coils, samples), and the noise that was added to each."""
        if self._last is None or self._last[0] != index:
            truth, model = self.truth(index), self.recorded(signal_model(self.scan))
            tissues, blur = truth.tissues, None
            if not self.scan.balanced and tissues.off_resonance.any():  # In a spoiled scan it only blurs.
                tissues, blur = tissues.changed(off_resonance=0.0), self.blur(tissues.off_resonance)
            samples = coil_samples(
                model, self.sampling, tissues, truth.density, self.sensitivities(index), self.accuracy, blur
            )
            if truth.fat is not None and truth.fat.any():
                samples += self._fat_samples(truth.fat, tissues.b1, self.sensitivities(index), blur)
            sd = self.added_sd
            if sd is None:
                sd = math.sqrt(sum(map(energy, samples)) / samples.size) * 10 ** (-self.snr_db / 20)
            rng = np.random.default_rng(
                [self.seed, index]
            )  # Any worker must be able to make the same scan again.
            for coil in samples:
                coil += complex_noise(coil.shape, sd, rng)
            self._last = index, samples.transpose(1, 0, 2), sd
        return self._last[1:]

    def _fat_samples(
        self, density: NDArray[Any], b1: FloatArray, coil_maps: Complex64Array, blur: OffResonance | None
    ) -> Complex64Array:
        field_strength, convention = self.scan.field_strength, self.fat_conventions(self.conventions[0])[0]
        model, sign = (
            self.recorded(fat_model(self.scan, field_strength), convention),
            convention.rf_phase_sign,
        )
        tissues = Tissues(*fat_times(field_strength), b1=np.round(b1, _FAT_B1_DIGITS))
        samples = coil_samples(model, self.sampling, tissues, density, coil_maps, self.accuracy, blur)
        times = 0.0 if self.path.times is None else self.path.times
        samples *= np.exp(2j * np.pi * sign * fat_hz(field_strength) * times).astype(np.complex64)
        return samples
