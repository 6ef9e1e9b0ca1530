"""The figure of some voxels' series against the fingerprints that were fitted to them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.base.figures import BASELINE, RESULT, SERIES, new_figure
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.mrf.recon.figures import label_of
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs

Place = tuple[int, ...]
"""A voxel's slice, row and column."""
_NOTABLE_ENERGY = 0.01
"""Of a fit. With less of it in its imaginary part, that is not drawn."""
_ROW_INCHES = 2.5
_QUICK = Tissues([0.05], [0.03])
"""It recovers from any inversion within a few frames, so its signal shows which sign is that of positive Mz."""


def fingerprints_picture(findings: Findings, inputs: Inputs) -> Picture | None:
    """Those of the regions' middles, or else of a typical voxel. None if no watched voxel lies in the object."""
    inside, shape = findings.volumes["foreground"], inputs.shape
    watched: dict[Place, tuple[Any, Any]] = {
        place: (each.solved[at : at + 1], each.fitted[at : at + 1])
        for work in findings.slices
        for each in work.maps.series
        for at, flat in enumerate(np.asarray(each.places).tolist())
        if inside[place := (work.index, *divmod(flat, shape[1]))]
    }
    if not watched:
        return None
    t1, t2, misfit, phase = (
        dict(zip(watched, findings.volumes[name][tuple(np.transpose([*watched]))], strict=True))
        for name in ("t1", "t2", "misfit", "phase")
    )
    chosen: dict[str, Place] = {
        name: place for name, place in inputs.regions.middles.items() if place in watched
    }
    which = "The innermost voxel of each region, for up to six."
    if not chosen:
        chosen = {"A typical voxel": sorted(watched, key=misfit.__getitem__)[len(watched) // 2]}
        which = "Of a few voxels spread over the middle slice, this has the median misfit."
    columns, images = min(len(chosen), 2), inputs.stack("images")
    height = _ROW_INCHES * (rows := math.ceil(len(chosen) / columns)) + 0.3
    figure = new_figure(height, layout=None)
    margins = {"left": 0.08, "right": 0.98, "bottom": 0.48 / height, "top": 1 - 0.75 / height}
    grid = figure.add_gridspec(rows, columns, hspace=0.62, wspace=0.2, **margins)
    lines: dict[str, Any] = {}
    data = findings.reconstruction.data
    upright = data.recorded(signal_model(data.scan), findings.subspace.convention).signals(_QUICK).sum()
    for at, (name, place) in enumerate(chosen.items()):
        solved, fitted = (np.asarray(each)[0] for each in watched[place])
        axes = figure.add_subplot(grid[divmod(at, columns)])
        measured, turn = (
            solved if images is None else images[place],
            _turn(fitted, upright * np.exp(1j * phase[place])),
        )
        lines |= _draw(axes, turn * measured, turn * fitted, is_series=images is not None)
        where = (*place[1:], place[0]) if inputs.scan.is_volume else place[inputs.slices == 1 :]
        values = (
            f"T1 {1000 * t1[place]:.0f} ms, T2 {1000 * t2[place]:.1f} ms, misfit {100 * misfit[place]:.1f}%"
        )
        axes.set(title=f"{label_of(name, 36)}, at {where}\n{values}", xlabel="Frame", ylabel="Signal")
    figure.legend([*lines.values()], [*lines], loc="upper center", ncols=len(lines), borderaxespad=0.1)
    what = (
        "The measured series is that of your images."
        if images is not None
        else "No single frame is sampled fully, so the measured series is the voxel's as it was reconstructed, before "
        "any fingerprint was fitted. It lies in the subspace, and is without most noise and any separated fat."
    )
    caption = f"{which} {what} Both curves are turned by one phase, which makes the fit as real as it can be."
    return Picture("fingerprint", "Fingerprints and their fits", caption, figure)


def _turn(fitted: NDArray[Any], upright: complex) -> complex:
    """The phase factor that makes a fit as real as it can be, with a signal of the phase of `upright` positive."""
    turn = complex(np.exp(-0.5j * np.angle(np.sum(fitted.astype(complex) ** 2))))
    return turn if (turn * upright).real >= 0 else -turn


def _draw(axes: Any, measured: NDArray[Any], fitted: NDArray[Any], *, is_series: bool) -> dict[str, Any]:
    """The lines by their names."""
    frames = np.arange(1, len(fitted) + 1)
    name = "measured" if is_series else "measured, as reconstructed"
    parts: list[tuple[Any, str, str]] = [(np.real, "fit", RESULT)]
    if np.sum(fitted.imag**2) > _NOTABLE_ENERGY * np.sum(np.abs(fitted) ** 2):
        parts = [(np.real, "fit, real part", RESULT), (np.imag, "fit, imaginary part", SERIES[2])]
    lines = {}
    for part, label, colour in parts:
        (lines[name],) = axes.plot(frames, part(measured), color=BASELINE, linewidth=3, alpha=0.5)
        (lines[label],) = axes.plot(frames, part(fitted), color=colour, linewidth=1)
    (lines["size of their difference"],) = axes.plot(
        frames, np.abs(measured - fitted), color=SERIES[1], linewidth=0.8
    )
    axes.yaxis.set_major_formatter("{x:.3g}")
    axes.margins(x=0)
    return lines
