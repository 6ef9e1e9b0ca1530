"""Maps from a scan's k-space, in one call."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from spinsmith_kernels.base.arrays import Complex64Array
from spinsmith_kernels.base.errors import FieldError, as_arguments, naming_arguments
from spinsmith_kernels.base.randomness import stream
from spinsmith_kernels.mrf.recon.arguments import recording_of, through
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.maps import Maps
from spinsmith_kernels.mrf.recon.options import USUAL_ITERATIONS, BoundPool, ReconOptions
from spinsmith_kernels.mrf.recon.plain_image import plain_images
from spinsmith_kernels.mrf.recon.reconstruction import Reconstruction
from spinsmith_kernels.mrf.recon.slice_by_slice import reconstruction_of
from spinsmith_kernels.mrf.recon.state import FinishedSlice
from spinsmith_kernels.mrf.recon.volume.diagnosis import diagnosis_of
from spinsmith_kernels.mrf.recon.volume.reconstruction import VolumeReconstruction
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.recon.volume.rounds import VolumeRounds
from spinsmith_kernels.mrf.recon.volume.state import VolumeInWork
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.tissues import MAX_BOUND_FRACTION, TissueSpace, usual_grid

_FLUID_T1 = np.arange(3200, 5001, 200) / 1000
"""Beyond the usual grid, as in a job's default dictionary."""


def reconstruct(
    scan: Scan,
    kspace: ArrayLike,
    matrix: tuple[int, ...] | None = None,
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
    give its readouts in the order of time. The maps then have those slices, by rising position. For a volume,
    `matrix` has three numbers, and each map that is given or found is (x, y, z).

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
    # As in a job. The matrices are small, so the threads of BLAS would mostly wait, and would round differently.
    with naming_arguments(), threadpool_limits(1):
        data = recording_of(scan, np.asarray(kspace, np.complex64), matrix, b1_map, b0_hz, coil_maps)
        data = data if girf is None else through(data, girf)
        options = ReconOptions(
            chosen={name: value for name, value in chosen.items() if value is not None},
            pool=BoundPool(bound_fraction),
            separate_fat=separate_fat,
            fit_gradients=fit_gradients,
        )
        tell(0.0)
        space = _space(t1_range, t2_range)
        if isinstance(data, Volume):
            findings, images = _volume(VolumeReconstruction(data, space, options), tell)
        else:
            findings, images = _slices(reconstruction_of(data, space, options), tell)
    diagnosis, subspace = diagnosis_of(findings), findings.subspace
    doubts, remarks = (tuple(map(_for_callers, each)) for each in (diagnosis.warnings, diagnosis.remarks))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    tell(1.0)
    more: dict[str, Any] = {"coefficients": images}
    if diagnosis.unmeasured and isinstance(data, Kspace):
        more["image"] = plain_images(data, subspace.reading, subspace.convention)
    found: dict[str, Any] = {
        "b1": None,
        "gradient_delays": subspace.reading.lag and subspace.reading.lag.delays,
    }
    for name, volume in (findings.volumes | more).items():
        if name not in ("at_edge", "b1_sd"):
            is_stack = np.ndim(kspace) == 4 or scan.slices
            found[name] = np.moveaxis(volume, 0, 2) if scan.is_volume else volume if is_stack else volume[0]
    if isinstance(data, Volume):
        found["voxel_size"] = tuple(data.voxel.tolist())
    return Maps(**found, basis=subspace.basis, residual=findings.residual, warnings=doubts, remarks=remarks)


def _slices(steps: Reconstruction, tell: Callable[[float], None]) -> tuple[Findings, Complex64Array]:
    """With the coefficients, (slices, rows, columns, rank)."""
    subspace = steps.find_subspace(stream(steps.options.seed, 0, 0))  # The stream of a job's first task.
    finished, images = list[FinishedSlice](), []

    def iterated(count: int) -> None:
        tell((1 + len(finished) + count / (count + USUAL_ITERATIONS)) / (1 + steps.data.slices))

    for index in range(steps.data.slices):
        work, maps = steps.whole_slice(subspace, index, iterated)
        finished.append(steps.check(subspace, work, maps))
        images.append(steps.coefficients(subspace, work))
    return Findings(steps, subspace, finished), np.array(images)


def _volume(steps: VolumeReconstruction, tell: Callable[[float], None]) -> tuple[Findings, Complex64Array]:
    """As `_slices`, for a volume."""
    state, images = VolumeInWork(), np.empty(0, np.complex64)
    while (planned := (rounds := VolumeRounds(steps, state)).next())[0]:
        tell(rounds.share)
        images = rounds.coefficients() if state.stage == "match" else images
        state = planned[1]([step.take(steps) for step in planned[0]])
    assert state.subspace is not None
    return Findings(steps, state.subspace, state.planes), images


def _for_callers(text: str) -> str:
    text = text.replace("bound_pool.detect to false", 'bound_fraction to "fit"')
    return as_arguments(text.replace("bound_pool.fraction", "bound_fraction"))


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
