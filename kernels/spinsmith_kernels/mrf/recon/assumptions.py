"""How far the maps would move if something that the fit assumed were wrong."""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.slice_fit import ONE_POOL
from spinsmith_kernels.mrf.signal.detuned import USUAL_OFFSET_HZ, PoorlyShimmed
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.tissues import TIMES, TYPICAL_BOUND_FRACTION, Tissues

LOW_B1 = "B1 is 10% lower"
POOR_SHIM = f"The water is {USUAL_OFFSET_HZ:g} Hz off resonance"
_FACTORS = {
    LOW_B1: ("b1", 0.9),
    "The pools exchange 30% more slowly": ("exchange_rate", 0.7),
    "The bound pool's T1 is half as long": ("bound_t1", 0.5),
    "The bound pool absorbs 10% more": ("lineshape", 1.1),
    "The bound fraction is half as large again": ("bound_fraction", 1.5),
}
"""For each wrong assumption, its quantity and the true value over the assumed one. Each is about as far as published
values, or B1 maps, differ."""


@dataclass(frozen=True)
class Shift:
    """The relative errors of T1 and T2, and the absolute error of any fitted bound fraction."""

    t1: float
    t2: float
    bound_fraction: float | None


def shifts(findings: Findings) -> dict[str, Shift]:
    """The shift under each wrong assumption, by its description.

    The object's median tissue is simulated with that error, and fitted as the data were.
    """
    steps, table, volumes = findings.reconstruction, findings.subspace.table, findings.volumes
    if table is None or not (inside := volumes["foreground"]).any():
        return {}
    pooled = findings.pool not in ONE_POOL
    medians = {name: np.median(volumes[name][inside]) for name in (*TIMES, "b1") if name in volumes}
    fraction = steps.options.pool.fraction if findings.pool == "given" else TYPICAL_BOUND_FRACTION * pooled
    if findings.pool == "fitted":
        fraction = float(np.median(volumes["bound_fraction"][inside]))
    assumed = Tissues(**medians, bound_fraction=fraction, **steps.options.pool.constants).reshape(1)
    assumed = assumed.clipped(findings.space.ranges)
    fitted = {*findings.fitted}
    wrong = {
        title: {name: factor * assumed.values[name]}
        for title, (name, factor) in _FACTORS.items()
        if name not in fitted and (pooled or name == "b1")
    }
    each = [assumed, *(assumed.changed(**values) for values in wrong.values())]
    truths = Tissues(**{name: np.concatenate([one.values[name] for one in each]) for name in assumed.values})
    data, convention, titles = steps.data, findings.subspace.convention, [*wrong]
    signals = data.recorded(signal_model(data.scan), convention).signals(truths)
    if data.scan.has_real_pulses:
        titles.append(POOR_SHIM)
        signals = np.vstack([signals, data.recorded(PoorlyShimmed(data.scan), convention).signals(assumed)])
    known = {n: np.repeat(assumed.values[n], len(signals)) for n in table.names if n not in (*TIMES, *fitted)}
    found = table.match(signals @ findings.subspace.basis.conj().T, **known)
    return {
        title: Shift(
            float(found.t1[row] / found.t1[0] - 1),
            float(found.t2[row] / found.t2[0] - 1),
            float(found.bound_fraction[row] - found.bound_fraction[0]) if findings.pool == "fitted" else None,
        )
        for row, title in enumerate(titles, 1)
    }
