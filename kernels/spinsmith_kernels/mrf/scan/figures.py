"""A scan as a picture."""

import numpy as np
from matplotlib.figure import Figure

from spinsmith_kernels.base.figures import BASELINE, RESULT, new_figure
from spinsmith_kernels.mrf.scan.schedule import CURVE_TITLES, Schedule, columns


def schedule_figure(schedules: dict[str, Schedule]) -> Figure:
    """Flip angles, TRs and any RF phases against the pulse number. The last schedule is drawn over the others."""
    names = list(CURVE_TITLES)[: 2 + any(each.phase.any() for each in schedules.values())]
    figure = new_figure(2.1 * len(names))
    panels, colours = figure.subplots(len(names), sharex=True), [BASELINE] * (len(schedules) - 1) + [RESULT]
    for panel, name in zip(panels, names, strict=True):
        for (title, each), colour in zip(schedules.items(), colours, strict=True):
            panel.plot(np.arange(1, each.pulses + 1), columns(each)[name], color=colour, label=title)
        panel.set_ylabel(CURVE_TITLES[name])
    if len(schedules) > 1:
        panels[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    panels[-1].set(xlabel="Pulse", xlim=(1, max(each.pulses for each in schedules.values())))
    return figure
