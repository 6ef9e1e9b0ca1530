"""Each image of an export: what it is, what BIDS and DICOM call it, and its values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.signal.contrasts import USUAL_FLUID_T1, fluid_t1, nulling_time, spin_echo
from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.map_export.spec import MapExportSpec, SpinEchoSpec

_BRIGHT = 99
"""The percentile of the object that counts as its bright end."""
_FLUID_WINDOW = 3.0
"""Times the median: the end of the window where fluid's values would leave all tissue black."""
_BRIGHT_IN_FLUID = "t2_ms", "synthetic_t2w", "t1_sd_ms", "t2_sd_ms", "bound_fraction_sd"


@dataclass(frozen=True)
class ImageKind:
    """What one image shows."""

    title: str
    bids: str
    """Its folder and the end of its name."""
    unit: str
    description: str
    dicom_type: str = "OTHER"
    factor: float = 1.0
    """From the reconstruction's values to `unit`."""

    @property
    def ending(self) -> str:
        """Such as `T1map`."""
        return self.bids.partition("/")[2]


_SD = "The standard deviation of {} from noise and aliasing."
_MAPS = {
    "t1_ms": ImageKind("T1 map", "anat/T1map", "ms", "The longitudinal relaxation time.", "T1 MAP"),
    "t2_ms": ImageKind("T2 map", "anat/T2map", "ms", "The transverse relaxation time.", "T2 MAP"),
    "proton_density": ImageKind(
        "M0 map",
        "anat/M0map",
        "arbitrary",
        "The proton density in the unit of the data, with any shading that the coil maps left.",
        "DENSITY MAP",
    ),
    "t1_sd_ms": ImageKind("SD of T1", "anat/desc-sd_T1map", "ms", _SD.format("T1")),
    "t2_sd_ms": ImageKind("SD of T2", "anat/desc-sd_T2map", "ms", _SD.format("T2")),
    "bound_fraction": ImageKind(
        "Bound fraction", "anat/BPFmap", "%", "The bound pool's share of all protons.", factor=100
    ),
    "bound_fraction_sd": ImageKind(
        "SD of bound fraction", "anat/desc-sd_BPFmap", "%", _SD.format("the bound fraction"), factor=100
    ),
    "fat_fraction": ImageKind(
        "Fat fraction", "anat/FFmap", "%", "Fat's share of the free protons.", factor=100
    ),
    "b1": ImageKind(
        "B1 map", "fmap/TB1map", "%", "The flip angle, as a share of the nominal one.", factor=100
    ),
    "b0_hz": ImageKind("B0 map", "fmap/fieldmap", "Hz", "The off-resonance, estimated from the echo times."),
    "off_resonance_hz": ImageKind(
        "Off-resonance",
        "fmap/OFFRESmap",
        "Hz",
        "The off-resonance that balanced SSFP fitted, within the range of its dictionary.",
    ),
}
"""By their keys in `maps.npz`. DICOM numbers its series in this order, so a new one goes last."""
_SYNTHETIC = {
    key: ImageKind(
        f"Synthetic {title}",
        f"anat/desc-synthetic_{suffix}",
        "arbitrary",
        f"A synthetic {title} image. It was not acquired, but computed from maps of T1, T2 and M0.",
    )
    for key, title, suffix in (
        ("synthetic_t1w", "T1-weighted", "T1w"),
        ("synthetic_t2w", "T2-weighted", "T2w"),
        ("synthetic_flair", "FLAIR", "FLAIR"),
    )
}
_SERIES_NUMBERS = {
    key: number
    for first, keys in ((1001, _MAPS), (1101, _SYNTHETIC))
    for number, key in enumerate(keys, first)
}
"""Above those of a scanner's own series."""


@dataclass(frozen=True)
class ExportedImage:
    """A map or a synthetic image. `values` makes it anew, in its unit, with zero in air."""

    key: str
    kind: ImageKind
    values: Callable[[], NDArray[np.float32]]
    times_ms: dict[str, float] = field(default_factory=dict)
    """Of a synthetic image, by the names that BIDS and DICOM share."""
    fitted: Callable[[], NDArray[np.float32]] | None = None
    """Of a standard deviation: the map that it belongs to."""

    @property
    def series_number(self) -> int:
        return _SERIES_NUMBERS[self.key]

    def for_dicom(self) -> tuple[NDArray[np.float32], tuple[float, float]]:
        """The values that DICOM stores, and the ends of the window that shows them."""
        values = self.values()
        if self.fitted:
            # A fit that says nothing has a huge deviation, which would take all 16 bits from the others.
            values = np.minimum(values, self.fitted().max())
        if not (seen := values[values != 0]).size:
            return values, (0.0, 1.0)
        median, bright = map(float, np.percentile(np.abs(seen), [50, _BRIGHT]))
        if self.kind.unit == "Hz":
            return values, (-bright, bright)
        if self.key == "fat_fraction":
            return values, (0.0, 100.0)
        # With room above it, an even object is not all white.
        return values, (
            0.0,
            min(1.1 * bright, _FLUID_WINDOW * median if self.key in _BRIGHT_IN_FLUID else math.inf),
        )


class ExportedImages:
    """All that a spec asks for."""

    def __init__(self, spec: MapExportSpec) -> None:
        self.spec, self.source = spec, spec.source
        self.inside = self.source.volume("foreground") > 0
        maps = {key: partial(self._map, key) for key in _MAPS if key in self.source.stored}
        self.maps = [
            ExportedImage(
                key, _MAPS[key], values, fitted=maps.get(key.replace("_sd", "")) if "_sd" in key else None
            )
            for key, values in maps.items()
        ]
        contrasts = zip(_SYNTHETIC.items(), (spec.t1_weighted, spec.t2_weighted, spec.flair), strict=True)
        self.synthetic = [
            self._synthetic(key, kind, times)
            for (key, kind), times in contrasts
            if "synthetic" in spec.outputs
        ]
        self.all = self.maps + self.synthetic

    @cached_property
    def fluid_t1_ms(self) -> float | None:
        """As the maps have it, if they show fluid."""
        found = fluid_t1(self._map("t1_ms") / 1e3, self._map("t2_ms") / 1e3)
        return found and 1e3 * found

    @cached_property
    def flair_ti_ms(self) -> float:
        """The spec's, or the one that nulls the fluid."""
        flair, t1 = self.spec.flair, self.fluid_t1_ms or 1e3 * USUAL_FLUID_T1
        ti_ms = flair.ti_ms or round(1e3 * nulling_time(t1 / 1e3, flair.tr_ms / 1e3, flair.te_ms / 1e3), 1)
        if ti_ms + flair.te_ms >= flair.tr_ms:
            raise FieldError(
                "flair.tr_ms", "ends before the echo that follows the fluid's null; give a longer one"
            )
        return ti_ms

    @cached_property
    def synthetic_scale(self) -> float:
        """The power of ten that brings a bright M0 to between 1,000 and 10,000, as viewers expect of an image."""
        density = np.abs(self._map("proton_density"))
        bright = np.percentile(density[density > 0], _BRIGHT) if density.any() else 1e3
        return float(f"1e{3 - math.floor(math.log10(bright))}")

    def _map(self, key: str) -> NDArray[np.float32]:
        values = self.source.volume(key) * np.float32(_MAPS[key].factor)
        # Pure fat lies outside the foreground, which is the water's. Its map is zero in air already.
        return values if key == "fat_fraction" else np.where(self.inside, values, np.float32(0))

    def _synthetic(self, key: str, kind: ImageKind, contrast: SpinEchoSpec) -> ExportedImage:
        times = {"RepetitionTime": contrast.tr_ms, "EchoTime": contrast.te_ms}
        times |= {"InversionTime": self.flair_ti_ms} if contrast is self.spec.flair else {}
        times = {name: float(ms) for name, ms in times.items()}

        def values() -> NDArray[Any]:
            t1, t2 = (self._map(name) / 1e3 for name in ("t1_ms", "t2_ms"))
            density = self.synthetic_scale * self._map("proton_density").astype(float)
            return spin_echo(t1, t2, density, *(ms / 1e3 for ms in times.values())).astype(np.float32)

        return ExportedImage(key, kind, values, times)
