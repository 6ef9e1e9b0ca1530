"""The figures of a B0 shim."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from spinsmith_kernels.b0.shimming import ShimmedField
from spinsmith_kernels.base.arrays import FloatArray
from spinsmith_kernels.base.figures import BASELINE, LIMIT, RESULT, literal, new_figure
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.b0.sections.spec import B0ShimFields, PlacedSubject

_PANELS = 6
_MOST_LABELS = 40


def field_picture(placed: list[PlacedSubject], fields: list[ShimmedField]) -> Picture:
    """The field in the mask before and after: in some slices, and for one subject in a cut across them."""
    shown_subjects = list(zip(placed, fields, strict=True))[:_PANELS]
    count = _PANELS // len(shown_subjects)
    panels = [panel for each, shimmed in shown_subjects for panel in _panels(each, shimmed, count)]
    before = np.concatenate([images[0].ravel() for _, images, _ in panels])
    figure, reach = new_figure(4.2), max(float(np.nanpercentile(np.abs(before), 98)), 1.0)
    grid = figure.subplots(2, len(panels), squeeze=False)
    for column, (title, images, aspect) in zip(grid.T, panels, strict=True):
        for axes, image in zip(column, images, strict=True):
            shown = axes.imshow(
                image, cmap="coolwarm", vmin=-reach, vmax=reach, origin="lower", aspect=aspect
            )
            axes.set(xticks=[], yticks=[], frame_on=False)
        column[0].set_title(literal(title))
    for axes, name in zip(grid[:, 0], ("Before", "After"), strict=True):
        axes.set_ylabel(name)
    figure.colorbar(shown, ax=grid, label="Off-resonance (Hz)", extend="both", shrink=0.85)
    caption = (
        "The field in the mask, from its mean before and from each shim's centre frequency after. Grey is on "
        "resonance. The axes are the map's as it is stored."
    )
    return Picture("field", "The field before and after", caption, figure)


def _panels(placed: PlacedSubject, shimmed: ShimmedField, most: int) -> list[tuple[str, FloatArray, float]]:
    """For each cut through the mask: its title, its images before and after, and the aspect of their pixels."""
    subject, axis = placed.subject, placed.subject.slice_axis
    mask = np.zeros(subject.b0.shape, bool)
    mask.flat[subject.voxels] = True
    counts = [mask.sum(axis=tuple({0, 1, 2} - {along})) for along in range(3)]
    filled = [np.flatnonzero(each) for each in counts]
    has_side, side = most == _PANELS and len(filled[axis]) > 1, 1 if axis == 0 else 0
    count = min(len(filled[axis]), most - has_side)
    levels = filled[axis][(2 * np.arange(count) + 1) * len(filled[axis]) // (2 * count)]
    cuts = [
        (axis, level, f"{placed.name[:14]}\nslice {level}" if placed.name else f"Slice {level}")
        for level in levels
    ]
    cuts += [(side, counts[side].argmax(), "Across the slices")] * has_side
    mean, panels = np.average(subject.b0.flat[subject.voxels], weights=subject.weights), []
    for across, level, title in cuts:
        box = tuple(level if n == across else slice(filled[n][0], filled[n][-1] + 1) for n in range(3))
        images = np.where(mask[box], [subject.b0[box] - mean, shimmed.field[box]], np.nan)
        width, height = np.delete(placed.grid.voxel_mm if placed.grid else np.ones(3), across)
        panels.append((title, images.mT, float(height / width)))
    return panels


def slices_picture(fields: list[ShimmedField]) -> list[Picture]:
    """The RMS field of each slice, if there are several."""
    if all(np.isfinite(each.slice_after).sum() < 2 for each in fields):
        return []
    figure = new_figure(2.8)
    axes = figure.subplots()
    for at, each in enumerate(fields):
        for values, colour, name in (
            (each.slice_before, BASELINE, "Before"),
            (each.slice_after, RESULT, "After"),
        ):
            axes.plot(values, ".-", color=colour, label=None if at else name)
    axes.set(xlabel="Slice", ylabel="RMS field (Hz)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    whose = " of each subject" if fields[1:] else ""
    caption = f"The RMS field in each slice{whose}, about the same frequencies as in the picture above."
    return [Picture("slices", "The field by slice", caption, figure)]


def currents_picture(spec: B0ShimFields, shims: FloatArray) -> Picture:
    """Each current as a share of its limit: bars for one shim, and an image for several."""
    most, present = (
        np.concatenate([getattr(c.limits, key) for c in spec.wired]) for key in ("most", "present")
    )
    shares = 100 * (present + shims) / np.where(most > 0, most, np.inf)
    labels = [literal(label[:16]) for coil in spec.wired for label in coil.labels]
    ticks = np.arange(0, len(labels), -(-len(labels) // _MOST_LABELS))
    at_limit, label = np.abs(shares) > 99.9, "Current (% of its limit)"
    figure = new_figure(3.0 if len(shims) == 1 else 4.2)
    axes = figure.subplots()
    if len(shims) == 1:
        axes.bar(range(len(labels)), shares[0], color=[LIMIT if full else RESULT for full in at_limit[0]])
        for level in -100, 100:
            axes.axhline(level, color=LIMIT, linewidth=0.8)
        axes.set_ylabel(label)
        caption = "A red bar is a channel at its limit."
    else:
        image = axes.imshow(shares, cmap="coolwarm", vmin=-100, vmax=100, aspect="auto", origin="lower")
        axes.plot(*np.nonzero(at_limit.T), "k.", markersize=3)
        axes.set_ylabel("Slice" if spec.slices == "each" else "Shim, in the order of playing")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image, label=label)
        caption = "A dot marks a channel at its limit."
    axes.set_xticks(ticks, [labels[at] for at in ticks], rotation=90 if len(labels) > 10 else 0)
    return Picture(
        "currents", "The currents", f"{caption} The table has the limits on sums and steps too.", figure
    )
