"""The metrics that say how a reconstruction went, and what it found out about the scan."""

from dataclasses import asdict
from typing import Any

import numpy as np

from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.recording import Sampled
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace
from spinsmith_kernels.mrf.scan.convention import receiver_turns, sign_matters
from spinsmith_kernels.mrf.tissues import TIMES


def fit_metrics(findings: Findings) -> dict[str, Any]:
    """Those that need neither regions nor the truth."""
    volumes, data, convention = findings.volumes, findings.reconstruction.data, findings.subspace.convention
    misfits = volumes["misfit"][volumes["foreground"]]
    metrics = {
        "iterations": findings.iterations,
        "converged": findings.converged,
        "residual": findings.residual,
        "median_misfit": np.median(misfits) if misfits.size else None,
        "rank": findings.rank,
        "subspace_loss": findings.loss,
        "atoms": findings.reconstruction.space.size,
        "edge_fraction": volumes["at_edge"].sum() / max(volumes["foreground"].sum(), 1),
        "settings": asdict(findings.settings),
    }
    if findings.noise_sd is not None:
        metrics |= {"noise_sd": findings.noise_sd, "residual_over_noise": findings.residual_over_noise}
    if isinstance(data, Sampled):
        metrics["virtual_coils"] = max(work.coils or data.coils for work in findings.slices)
    metrics["bound_pool"], inside = findings.pool, volumes["foreground"]
    if "bound_fraction" in volumes and inside.any():
        metrics["median_bound_fraction"] = np.median(volumes["bound_fraction"][inside])
    metrics["fat_separated"] = "fat_fraction" in volumes
    for name in (name for name in TIMES if name in findings.fitted):
        if (known := (deviations := volumes[f"{name}_sd"][inside]) > 0).any():
            metrics[f"median_{name}_sd_percent"] = 100 * np.median(
                deviations[known] / volumes[name][inside][known]
            )
    if findings.subspace.fits_b1:
        metrics["b1_fitted"] = True
    if "b0_hz" in volumes:
        metrics["b0_estimated"] = True
    reading = findings.subspace.reading
    if isinstance(data, Sampled) and data.b0_hz is not None:
        metrics |= {"b0_sign": reading.b0_sign, "conjugated": reading.conjugated}
    if lag := reading.lag:
        metrics |= {"gradient_delays_us": [1e6 * delay for delay in lag.delays], "gradient_gains": lag.gains}
    if any(data.scan.positions):
        metrics["slice_positions_mm"] = [round(1e3 * position, 3) + 0.0 for position in data.scan.positions]
    if receiver_turns(data.scan) or data.scan.schedule.phase.any():
        metrics["receiver_phase"] = "follows-rf" if convention.receiver_follows_rf else "fixed"
    if sign_matters(data.scan):
        metrics["rf_phase_sign"] = convention.rf_phase_sign
    if isinstance(data, SimulatedKspace):
        metrics["kspace_noise_sd"] = np.mean([work.noise_sd or 0.0 for work in findings.slices])
    return metrics
