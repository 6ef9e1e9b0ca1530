"""The figures of a study's report."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from spinsmith_kernels.base.figures import (
    BASELINE,
    LIMIT,
    RESULT,
    SERIES,
    WIDTH_INCHES,
    colour_map,
    new_figure,
)
from spinsmith_kernels.mrf.recon.figures import LOOKS, add_ticks, colour_scale, open_ends
from spinsmith_kernels.mrf.recon.repeatability import limits_of_agreement
from spinsmith_workers.framework.report import Picture
from spinsmith_workers.kinds.mrf.recon.figures import label_of
from spinsmith_workers.kinds.mrf.recon.study.maps import COMPARED, TILE, ScanMaps
from spinsmith_workers.kinds.mrf.recon.study.values import RegionSeries

_MOST_STRIPS, _MOST_AGREEMENTS = 48, 8
"""Rows of a figure that still fits on a page."""
_SHEET_COLUMNS, _SHEET_ROWS = 8, 10
_LEAST_COLUMNS = 4
"""With fewer, the pictures would be larger than their pixels bear."""
_LABEL_PIXELS = 36
"""Above each picture: room for two lines."""
_LETTERS_ACROSS = 136
"""Of a sheet's labels, in its whole width."""
_SCALE_STRIDE = 3
"""A ninth of the pixels tell the percentiles of a sheet as well as all."""


def title_of(quantity: str) -> str:
    """With its unit."""
    return LOOKS[COMPARED[quantity]][0]


def values_picture(series: Sequence[RegionSeries]) -> Picture:
    """A row for each region and setting, and a panel for each quantity."""
    settings, regions = (
        list(dict.fromkeys(getattr(s, name) for s in series)) for name in ("setting", "region")
    )
    every = sorted({(regions.index(s.region), settings.index(s.setting)) for s in series})
    rows, quantities = every[:_MOST_STRIPS], _quantities(series)
    figure = new_figure(0.9 + 0.36 * len(rows))
    panels = figure.subplots(1, len(quantities), sharey=True, squeeze=False)[0]
    for each in series:
        if (row := (regions.index(each.region), settings.index(each.setting))) not in rows:
            continue
        axes, at, colour = (
            panels[quantities.index(each.quantity)],
            rows.index(row),
            SERIES[row[1] % len(SERIES)],
        )
        heights = at + np.linspace(-0.35, 0.35, len(each.scans) + 2)[1:-1]
        points = [
            point
            for height, own in zip(heights, each.scans.values(), strict=True)
            for point in (*((value, height) for value in own), (np.nan, np.nan))
        ]
        axes.plot(*np.transpose(points), ".-", color=colour, linewidth=0.6, markersize=5, alpha=0.8)
        mean = np.mean([np.mean(own) for own in each.scans.values()])
        axes.plot([mean, mean], [at - 0.4, at + 0.4], color="black", linewidth=1)
    for axes, quantity in zip(panels, quantities, strict=True):
        axes.set(xlabel=title_of(quantity), ylim=(len(rows) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.grid(axis="x", color=BASELINE, alpha=0.2)
    panels[0].set_yticks(range(len(rows)), [_row_name(regions[r], settings[s]) for r, s in rows])
    caption = (
        "Each dot is the mean of a region in one scan, and a line joins the scans of one subject. "
        "The black bar is the mean over the subjects."
    )
    return Picture("values", "Values by region", caption + _left_out(rows, every, "regions.csv"), figure)


def agreement_picture(series: Sequence[RegionSeries]) -> Picture:
    """Bland-Altman plots, for series that have repeats."""
    every = list(dict.fromkeys((each.region, each.setting) for each in series))
    rows, quantities = every[:_MOST_AGREEMENTS], _quantities(series)
    height = 2.3 * len(rows)
    # A constrained layout of so many panels would take seconds.
    figure = new_figure(height, layout=None)
    margins = {"left": 0.09, "right": 0.98, "bottom": 0.5 / height, "top": 1 - 0.45 / height}
    grid = figure.add_gridspec(
        len(rows), len(quantities), hspace=0.75, wspace=0.11 * len(quantities), **margins
    )
    for each in series:
        if (row := (each.region, each.setting)) not in rows:
            continue
        axes = figure.add_subplot(grid[rows.index(row), quantities.index(each.quantity)])
        first, second = np.array(each.pairs)
        limits = limits_of_agreement(first, second)
        axes.axhline(0, color=BASELINE, linewidth=0.6)
        axes.axhline(limits.bias, color="black", linewidth=1)
        for limit in (limit for limit in (limits.lower, limits.upper) if limit is not None):
            axes.axhline(limit, color=LIMIT, linestyle="--", linewidth=1)
        axes.plot((first + second) / 2, second - first, "o", color=RESULT, markersize=4)
        axes.set(xlabel=title_of(each.quantity), ylabel=label_of(each.difference, 20))
        axes.margins(0.08, 0.12)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(useOffset=False)
        axes.set_title(_row_name(*row, 90 // len(quantities)), loc="left")
    caption = (
        "Bland-Altman plots. Each dot is a subject: the difference of its first two scans, against their mean. The "
        "black line is the bias, and the dashed ones are the 95% limits of agreement."
    )
    caption += _left_out(rows, every, "repeatability.csv")
    return Picture("agreement", "Scan against rescan", caption, figure)


def contact_sheets(scans: Sequence[tuple[str, ScanMaps]], marked: set[str]) -> Iterator[Picture]:
    """For each compared map, all the scans that have it, on as many sheets as they need."""
    size = _SHEET_COLUMNS * _SHEET_ROWS
    for key, look in COMPARED.items():
        if not (own := [(name, maps) for name, maps in scans if key in maps.tiles]):
            continue
        stated = {tuple(maps.ranges.get(key) or ()) for _, maps in own}
        fixed: Any = stated.pop() if len(stated) == 1 else ()
        some = np.array([maps.tiles[key][::_SCALE_STRIDE, ::_SCALE_STRIDE] for _, maps in own])
        norm = colour_scale(look, some[np.isfinite(some)], {look: fixed} if fixed else None)
        caption = (
            "The middle slice of each scan's object, with its first axis running down. All have one scale"
        )
        caption += ", which your colour_ranges set." if fixed else "."
        caption += " A red name stands out by its misfit." * bool(marked)
        for page, start in enumerate(range(0, len(own), size), 1):
            tiles = [(name, maps.tiles[key]) for name, maps in own[start : start + size]]
            name, title = f"sheet_{look}", f"{title_of(key).removesuffix(', ms')} of all scans"
            if page > 1:
                name, title = f"{name}_{page}", f"{title}, sheet {page}"
            yield Picture(name, title, caption, _sheet(tiles, look, norm, marked))


def _sheet(tiles: Sequence[tuple[str, Any]], look: str, norm: Any, marked: set[str]) -> Any:
    """It is one image, since each axes takes 30 ms."""
    # An even number keeps a scan beside its rescan.
    columns = min(max(2 * math.ceil(math.sqrt(len(tiles) / 2)), _LEAST_COLUMNS), _SHEET_COLUMNS)
    rows, tall = math.ceil(len(tiles) / columns), TILE + _LABEL_PIXELS
    mosaic = np.full((rows * tall, columns * TILE), np.nan, np.float32)
    height = WIDTH_INCHES * len(mosaic) / mosaic.shape[1] + 0.8
    figure = new_figure(height, layout=None)
    axes = figure.add_axes((0, 0.8 / height, 1, 1 - 0.8 / height))
    axes.set_axis_off()
    for at, (name, tile) in enumerate(tiles):
        top, left = at // columns * tall + _LABEL_PIXELS, at % columns * TILE
        mosaic[top : top + TILE, left : left + TILE] = tile
        colour, label = (
            "#ff6b57" if name in marked else "white",
            label_of(name, _LETTERS_ACROSS // columns, 2),
        )
        axes.text(left + TILE / 2, top - 2, label, color=colour, fontsize=8, ha="center", va="bottom")
    image = axes.imshow(mosaic, cmap=colour_map(LOOKS[look][2]), norm=norm, interpolation="none")
    place = figure.add_axes((0.3, 0.52 / height, 0.4, 0.14 / height))
    bar = figure.colorbar(
        image, place, orientation="horizontal", extend=open_ends(norm), label=LOOKS[look][0]
    )
    add_ticks(bar, look)
    return figure


def _quantities(series: Sequence[RegionSeries]) -> list[str]:
    return [key for key in COMPARED if any(each.quantity == key for each in series)]


def _row_name(region: str, setting: str, width: int = 40) -> str:
    return "\n".join(label_of(text, width) for text in (region, setting) if text)


def _left_out(rows: Sequence[object], every: Sequence[object], file: str) -> str:
    return f" These are the first {len(rows)} of {len(every)}; {file} has all." * (len(rows) < len(every))
