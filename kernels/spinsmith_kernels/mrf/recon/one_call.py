"""Maps from a scan's k-space, in one call."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinsmith_kernels.base.arrays import BoolArray, Complex64Array, FloatArray
from spinsmith_kernels.base.errors import FieldError, as_arguments, naming_arguments
from spinsmith_kernels.base.randomness import stream
from spinsmith_kernels.hardware.gradient_response import GradientResponse
from spinsmith_kernels.mrf.recon.diagnosis import Diagnosis
from spinsmith_kernels.mrf.recon.field_maps import check_b0_map, check_b1_map
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.options import BoundPool, ReconOptions
from spinsmith_kernels.mrf.recon.plain_image import plain_images
from spinsmith_kernels.mrf.recon.slice_by_slice import reconstruction_of
from spinsmith_kernels.mrf.recon.state import FinishedSlice
from spinsmith_kernels.mrf.scan.framing import Framing
from spinsmith_kernels.mrf.scan.scan import Scan, all_frames, sorted_by_slice
from spinsmith_kernels.mrf.tissues import MAX_BOUND_FRACTION, TissueSpace, usual_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_ITERATIONS = 30
"""Progress counts a slice as half done after so many."""
_FLUID_T1 = np.arange(3200, 5001, 200) / 1000
"""Beyond the usual grid, as in a job's default dictionary."""


@dataclass(frozen=True, eq=False)
class Maps:
    """The result of `reconstruct`. Each map is (rows, columns), after an axis of slices if the data had one."""

    t1: FloatArray
    """In seconds, as is `t2`."""
    t2: FloatArray
    proton_density: NDArray[Any]
    """In the unit of the data. Where the coil maps were estimated, it carries their shading."""
    phase: NDArray[Any]
    """Of the object, in radians."""
    b1: FloatArray | None
    """The factor on the RF, if it was given or fitted."""
    foreground: BoolArray
    """Which voxels hold the object. The maps are not masked."""
    misfit: NDArray[Any]
    """The share of each voxel's series that its fingerprint does not explain."""
    coefficients: Complex64Array
    """(rows, columns, rank). The image of each frame is `coefficients @ basis`."""
    basis: NDArray[Any]
    """(rank, frames)."""
    residual: float
    """The share of the data that a simulated scan of the maps does not explain."""
    warnings: tuple[str, ...]
    """Why the maps may be wrong. `reconstruct` also raises each as a Python warning."""
    remarks: tuple[str, ...]
    """What it chose and assumed, such as whether the object has a bound pool."""
    t1_sd: FloatArray | None = None
    """The standard deviation from noise and aliasing, in seconds, as is `t2_sd`. It is NaN in faint voxels."""
    t2_sd: FloatArray | None = None
    bound_fraction: FloatArray | None = None
    """The bound pool's share of all protons, if it was fitted. `t1` is then the observed T1."""
    bound_fraction_sd: FloatArray | None = None
    fat_fraction: FloatArray | None = None
    """Fat's share of the free protons, if the scan tells it. All other maps are then the water's."""
    b0_hz: FloatArray | None = None
    """The off-resonance, if it was estimated from the scan's echo times."""
    image: FloatArray | None = None
    """A plain image, if the scan cannot measure T1 or T2."""
    gradient_delays: tuple[float, float] | None = None
    """In seconds along the two axes of the image, if the data showed a lag."""

    def plot(self) -> "Figure":
        """A Matplotlib figure of T1, T2, the proton density and any fitted fractions."""
        from spinsmith_kernels.base.figures import shown
        from spinsmith_kernels.mrf.recon.figures import drawn_maps, main_maps

        names = main_maps(vars(self))
        volumes = {n: getattr(self, n).reshape(-1, *self.t1.shape[-2:]) for n in (*names, "foreground")}
        return shown(lambda: drawn_maps(volumes, names).figure)


def reconstruct(
    scan: Scan,
    kspace: ArrayLike,
    matrix: tuple[int, int] | None = None,
    *,
    b1_map: ArrayLike | None = None,
    b0_hz: ArrayLike | None = None,
    coil_maps: ArrayLike | None = None,
    girf: tuple[ArrayLike, ArrayLike] | None = None,
    fit_gradients: bool = True,
    t1_range: tuple[float, float] | None = None,
    t2_range: tuple[float, float] | None = None,
    bound_fraction: Literal["auto", "fit"] | float = "auto",
    separate_fat: bool = True,
    smoothing: float | None = None,
    max_iterations: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Maps:
    """Maps of T1, T2 and proton density, as the job `mrf-reconstruction` makes them by default.

    `kspace` is (readouts, coils, samples), after any axis of slices. It has every readout of the scan, or its frames
    alone. `matrix` is the rows and columns of the maps, and by default the scan's own. If the scan has `slices`,
    give its readouts in the order of time. The maps then have those slices, by rising position.

    `girf` is the gradient coils' impulse response, (3, taps), and its times in seconds. With `fit_gradients`, any
    further lag that the data show is corrected too.

    `b1_map` holds factors on the RF, and `b0_hz` the off-resonance, which turns a sample by `exp(-2 pi i f t)`. Both
    are (rows, columns), and `coil_maps` is (rows, columns, coils); each may have an axis of slices first. Coil maps
    that are left out are estimated. The ranges are in seconds, by default 0.02 to 5 and 0.002 to 2. `smoothing` is
    the weight of the spatial prior, by default 0.6. `progress` is called with the share of the work that is done.

    The `bound_fraction` is fitted if the data show a bound pool, or with "fit" in any case. A number holds for every
    voxel, and 0 leaves the pool out. With `separate_fat`, fat is taken from the water if the scan tells them apart.
    """
    tell = progress or (lambda share: None)
    chosen = {"smoothing": smoothing, "max_iterations": max_iterations}
    if not ((smoothing or 0) >= 0 and (max_iterations is None or max_iterations >= 1)):
        raise ValueError("smoothing cannot be negative, and max_iterations should be at least 1")
    if bound_fraction not in ("auto", "fit") and (
        isinstance(bound_fraction, str) or not 0 <= bound_fraction <= MAX_BOUND_FRACTION
    ):
        raise ValueError(f'bound_fraction should be "auto", "fit", or a share of 0 to {MAX_BOUND_FRACTION:g}')
    with naming_arguments():
        data = _recording(scan, np.asarray(kspace, np.complex64), matrix, b1_map, b0_hz, coil_maps)
        data = data if girf is None else _through(data, girf)
        options = ReconOptions(
            chosen={name: value for name, value in chosen.items() if value is not None},
            pool=BoundPool(bound_fraction),
            separate_fat=separate_fat,
            fit_gradients=fit_gradients,
        )
        steps = reconstruction_of(data, _space(t1_range, t2_range), options)
        tell(0.0)
        subspace = steps.find_subspace(stream(options.seed, 0, 0))  # The stream of a job's first task.
    finished, images = list[FinishedSlice](), []

    def iterated(count: int) -> None:
        tell((1 + len(finished) + count / (count + _USUAL_ITERATIONS)) / (1 + data.slices))

    for index in range(data.slices):
        work, maps = steps.whole_slice(subspace, index, iterated)
        finished.append(steps.check(subspace, work, maps))
        images.append(steps.coefficients(subspace, work))
    findings = Findings(steps, subspace, finished)
    diagnosis = Diagnosis(findings)
    doubts, remarks = (tuple(map(_for_callers, each)) for each in (diagnosis.warnings, diagnosis.remarks))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    tell(1.0)
    more = {"coefficients": np.array(images)} | (
        {"image": plain_images(data, subspace.reading, subspace.convention)} if diagnosis.unmeasured else {}
    )
    volumes = {"b1": None, "gradient_delays": subspace.reading.lag and subspace.reading.lag.delays} | {
        name: volume if np.ndim(kspace) == 4 or scan.slices else volume[0]
        for name, volume in (findings.volumes | more).items()
        if name not in ("at_edge", "b1_sd")
    }
    return Maps(**volumes, basis=subspace.basis, residual=findings.residual, warnings=doubts, remarks=remarks)  # type: ignore[arg-type]


def _for_callers(text: str) -> str:
    text = text.replace("bound_pool.detect to false", 'bound_fraction to "fit"')
    return as_arguments(text.replace("bound_pool.fraction", "bound_fraction"))


def _through(data: Kspace, girf: tuple[ArrayLike, ArrayLike]) -> Kspace:
    try:
        response = GradientResponse.in_time(*girf)
    except FieldError as error:
        raise FieldError("girf", f"the {error.field} {str(error).replace('time_us', 'the time')}") from None
    assert data.scan.readouts is not None
    return data.through(response, data.scan.readouts.pixel_steps(data.shape))


def _space(t1: tuple[float, float] | None, t2: tuple[float, float] | None) -> TissueSpace:
    grid = usual_grid()
    grid = replace(grid, t1=np.append(grid.t1, _FLUID_T1))
    if t1 is None and t2 is None:
        return TissueSpace({"t1": grid.t1, "t2": grid.t2})
    t1, t2 = t1 or (grid.t1[0], grid.t1[-1]), t2 or (grid.t2[0], grid.t2[-1])
    for name, (low, high) in ("t1_range", t1), ("t2_range", t2):
        if not (1e-4 <= low < high <= 100 and t2[0] < t1[1]):
            raise FieldError(
                name, f"is {low:g} to {high:g}; give rising times of 0.0001 to 100 s, with some T2 under T1"
            )
    return TissueSpace.spanning(t1, t2)


def _recording(
    scan: Scan,
    kspace: Complex64Array,
    matrix: tuple[int, int] | None,
    b1_map: ArrayLike | None,
    b0_hz: ArrayLike | None,
    coil_maps: ArrayLike | None,
) -> Kspace:
    if not isinstance(scan, Scan) or (readouts := scan.readouts) is None:
        raise FieldError(
            "scan", "has no trajectory; take it from read_pulseq, spiral_scan or design_sequence"
        )
    samples = np.expand_dims(kspace, {2: (0, 2), 3: (0,)}.get(kspace.ndim, ()))
    noise = None
    if scan.slices and kspace.ndim in (2, 3) and samples.shape[1] in (readouts.count, all_frames(scan)):
        samples, noise = sorted_by_slice(scan, samples[0])
    if (
        samples.ndim != 4
        or (scan.slices and samples.shape[:2] != (len(scan.slices), scan.frames))
        or samples.shape[1] not in (readouts.count, scan.frames)
        or samples.shape[3] != readouts.samples
    ):
        wanted = f"({readouts.count}, coils, {readouts.samples})"
        raise FieldError(
            "kspace", f"has shape {kspace.shape}; give (readouts, coils, samples), which is {wanted}"
        )
    if not (np.isfinite(samples).all() and samples.any()):
        raise FieldError("kspace", "is zero throughout, or holds NaN or infinite values; check the data")
    rows, columns = np.broadcast_to(readouts.matrix if matrix is None else matrix, 2).astype(int).tolist()
    if min(rows, columns) < 4:
        raise FieldError("matrix", f"is {rows} x {columns}; give at least 4 pixels a side")

    def stack(name: str, given: ArrayLike | None, dtype: type, *last: int) -> NDArray[Any] | None:
        if given is None:
            return None
        values: NDArray[Any] = np.asarray(given, dtype)
        one = rows, columns, *last
        if values.shape not in (one, (1, *one), (len(samples), *one)):
            raise FieldError(name, f"has shape {values.shape}; give {one}, after any axis of slices")
        return values.reshape(-1, *one)

    b1, b0 = stack("b1_map", b1_map, float), stack("b0_hz", b0_hz, float)
    if b1 is not None:
        check_b1_map("b1_map", b1)
    if b0 is not None:
        check_b0_map("b0_hz", b0)
    return Kspace(
        scan=scan,
        framing=Framing(scan.frames),
        shape=(rows, columns),
        slices=len(samples),
        coils=samples.shape[2],
        b1_map=b1,
        path=readouts.path((rows, columns)),
        paths=[each.readouts.path((rows, columns)) for each in scan.slices if each.readouts],
        samples=samples,
        noise=noise,
        coil_maps=stack("coil_maps", coil_maps, np.complex64, samples.shape[2]),
        b0_hz=b0,
    )
