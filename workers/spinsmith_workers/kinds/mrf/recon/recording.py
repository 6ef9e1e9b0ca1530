"""A spec's data as the kernels take them: k-space, an image series, or an object to simulate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.mrf.design.brain import BRAIN_TISSUES, brain_labels, resampled
from spinsmith_kernels.mrf.design.phantom import phantom_maps, quadratic_phase
from spinsmith_kernels.mrf.recon.image_series import ImageSeries
from spinsmith_kernels.mrf.recon.kspace import Kspace
from spinsmith_kernels.mrf.recon.recording import Slices, slice_of
from spinsmith_kernels.mrf.recon.simulated_kspace import SimulatedKspace, TrueMaps
from spinsmith_kernels.mrf.recon.unread import Samples, rearranged
from spinsmith_kernels.mrf.recon.volume.recording import Volume
from spinsmith_kernels.mrf.scan.scan import sorted_by_slice
from spinsmith_workers.kinds.mrf.recon.data_fields import DataFields
from spinsmith_workers.kinds.mrf.recon.inputs import Inputs
from spinsmith_workers.kinds.mrf.recon.kspace_array import four_axes


def recording_of(spec: DataFields, inputs: Inputs, noise_sd: float | None) -> Slices | Volume:
    """The data, with what is known of the fields and the noise."""
    raw, asked = inputs.raw, spec.simulation
    shared: dict[str, Any] = {
        "scan": inputs.scan,
        "framing": inputs.framing,
        "shape": inputs.shape,
        "slices": inputs.slices,
        "coils": inputs.coils,
        "noise_sd": noise_sd,
        "b1_map": inputs.stack("b1_map"),
        "receiver_follows_rf": spec.receiver_phase and spec.receiver_phase == "follows-rf",
        "rf_phase_sign": spec.rf_phase_sign,
        "watched": inputs.regions.watched(),
    }
    if (images := inputs.stack("images")) is not None:
        return ImageSeries(**shared, images=images)
    noise = None if spec.noise is None else spec.noise.values.reshape(-1, *spec.noise.values.shape[-2:])
    shared |= {"path": inputs.path, "coil_maps": inputs.stack("coil_maps"), "b0_hz": inputs.stack("b0_hz")}
    shared["paths"] = inputs.paths
    if asked is None:
        assert spec.kspace is not None
        samples, readouts = four_axes(spec.kspace), spec.readouts
        if inputs.scan.slices and (raw or len(samples) == 1):
            rows = np.arange(math.prod(samples.shape[:2]))
            rows = rows if raw is None or raw.places is None else np.argsort(raw.places, axis=None)
            frames, own = sorted_by_slice(inputs.scan, rows)
            noise = rearranged(samples, own[None])[0] if noise is None and own is not None else noise
            samples = rearranged(samples, frames)
        has_own = readouts and len(readouts.noise) and samples.shape[1] == readouts.count
        if raw and noise is None and not has_own:
            noise, shared["noise_has_level"] = raw.noise, raw.noise_has_level
        if inputs.scan.is_volume:
            return _volume(spec, inputs, samples, shared | {"noise": noise})
        backwards = raw.backwards if raw and not inputs.scan.slices else ()
        return Kspace(**shared, samples=samples, noise=noise, backwards=backwards)
    phase = quadratic_phase(inputs.shape, asked.phase.edge_rad, math.radians(asked.phase.direction_deg))
    return SimulatedKspace(
        **shared,
        noise=noise,
        truth=lambda index: true_maps(inputs, "simulation", index, phase, **spec.bound_pool.constants()),
        added_sd=asked.kspace_noise_sd,
        snr_db=asked.snr_db or 0.0,
        hides_coil_maps=asked.estimate_coil_maps,
        seed=spec.seed,
    )


def _volume(spec: DataFields, inputs: Inputs, samples: Samples, known: dict[str, Any]) -> Volume:
    own = "scan", "framing", "shape", "slices", "coils", "path", "paths"
    known = {name: value for name, value in known.items() if name not in own}
    volume, girf = Volume.of(inputs.scan, samples, inputs.grid.shape, **known), spec.girf or spec.scanner.girf
    return volume.through(girf.model, inputs.geometry.steps) if girf and inputs.geometry else volume


def true_maps(
    inputs: Inputs, section: str, index: int, phase: ComplexArray | float = 1.0, **pool: Any
) -> TrueMaps:
    """One slice of the maps under `simulation` or `truth`; without any, of the packaged brain."""

    def first(*fields: str) -> Any:
        return next(
            (slice_of(stack, index) for stack in map(inputs.stack, fields) if stack is not None), None
        )

    if first(f"{section}.t1_ms") is None:
        t1, t2, density = phantom_maps(resampled(brain_labels(), inputs.shape), BRAIN_TISSUES)
    else:
        t1, t2 = (np.nan_to_num(first(f"{section}.{name}")) / 1000 for name in ("t1_ms", "t2_ms"))
        density = np.nan_to_num(first(f"{section}.proton_density"))
    hz = first("simulation.off_resonance_hz", "b0_hz")
    hz = -hz if inputs.scan.balanced and hz is not None else hz
    if (fraction := first("simulation.bound_fraction")) is not None:
        pool["bound_fraction"] = np.nan_to_num(fraction)
    truth = TrueMaps.of(t1, t2, density * phase, first("simulation.b1", "b1_map"), hz, **pool)
    if (share := first("simulation.fat_fraction")) is None:
        return truth
    share = np.nan_to_num(share)
    return replace(truth, density=truth.density * (1 - share), fat=density * phase * share)
