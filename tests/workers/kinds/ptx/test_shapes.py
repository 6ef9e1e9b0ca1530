"""Few channels, slices, voxels or subjects, whose arrays could pass for something else; and very many."""

import json
import tracemalloc

import numpy as np
import pytest

from spinsmith_kernels.ptx import selection
from spinsmith_kernels.ptx.head_phantom import simulated_head
from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework import rounds
from spinsmith_workers.inline import final_state, run_inline
from spinsmith_workers.kinds.ptx.assessment.figures import summary_picture
from spinsmith_workers.kinds.ptx.sections import voxels

B1 = simulated_head(16, 3).b1[5:11, 5:11]
CUTS = {
    "three slices": np.s_[:3, :3, :],
    "one slice": np.s_[:, :, 1:2],
    "one row": np.s_[:1, :, 1],
    "one voxel": np.s_[:1, :1, 1:2],
    "one subject": np.s_[:, :, 1],
}
SCANNER = {"phase_sign": 1, "map_phase_sign": 1, "gradient_axes": ["x", "y", "z"]}


def maps_of(cut, channels):
    b1 = B1[CUTS[cut]][..., :channels]
    return b1, {"b1_unit": "relative"} | ({"subjects": [{"b1": b1}]} if cut == "one subject" else {"b1": b1})


@pytest.mark.parametrize("channels", range(1, 6))
@pytest.mark.parametrize("cut", CUTS)
def test_a_drive_is_designed_evaluated_and_exported_on_the_smallest_maps(finished, design, cut, channels):
    b1, maps = maps_of(cut, channels)
    maps |= {"voxel_size_mm": 14, "scanner": SCANNER}
    slices = b1.shape[2:3] if b1.ndim == 4 else ()
    for kind, given, fields in (
        ("shim", {"weights": {"file": "shim.npz"}}, {}),
        ("ptx", {"pulse": {"file": "pulse.npz"}}, {"subpulses": 1}),
    ):
        report, result = finished(kind, starts=1, slice_by_slice=bool(slices), **fields, **maps)
        (arrays,) = (report.data[each["file"]] for each in given.values())
        assert arrays["weights"].shape == (*slices, *fields.values(), channels)
        assert report.metrics["voxels"] == b1[..., 0].size
        nrmse = design(f"{kind}-evaluation", **given, **maps).metrics["nrmse"]
        assert nrmse == pytest.approx(report.metrics["nrmse"], abs=1e-9)
        assert design(**registry.export_spec(result)[0]).failure is None
        if cut == "one voxel":
            assert nrmse < 0.02
    spiral = {"spiral": {"samples": 8, "turns": 1}, "disc": {"radius_px": 2}, "iterations": 2}
    assert design("envelope", b1=b1, **spiral).data["waveform.npz"]["waveform"].shape == (8, channels)


@pytest.mark.parametrize("shape", [(1, 3), (1, 4), (2, 3), (3, 4), (4, 1)])
def test_each_channel_has_its_own_colour(shape):
    picture = summary_picture(np.ones(2), np.ones(2), "", np.ones(shape, complex), np.zeros(0), "")
    colours = picture.figure.axes[1].collections[0].get_array()
    np.testing.assert_array_equal(colours, np.tile(np.arange(shape[1]), shape[0]))


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "cut"), list(enumerate(CUTS, start=1)))
def test_the_figures_of_the_smallest_maps_are_drawn(job_of, finished, channels, cut):
    b1, maps = maps_of(cut, channels)
    specs = [{"kind": "envelope", "b1": b1, "spiral": {"samples": 8}, "disc": {"radius_px": 2}}]
    for kind in "shim", "ptx":
        specs.append({"kind": kind, "starts": 1, "voxel_size_mm": 14} | maps)
    specs.append(registry.export_spec(finished(**specs[-1])[1])[0])
    for spec in specs:
        job = job_of(**spec)
        assert any(name.endswith(".png") for name in rounds.finish(job, final_state(job)).files)


@pytest.mark.parametrize("b1", [B1[:, :, 1, 0], B1[..., 0]])
def test_one_channel_with_no_axis_for_it_is_queried(job_of, refusal, b1):
    mend = f"set channel_axis to {b1.ndim}"
    fine = np.repeat(b1, 3, axis=-1)[..., : len(b1)]
    assert mend in job_of("shim", b1=fine).spec.regions[0].warnings[0]
    assert mend in refusal("shim", b1=b1, mask=np.ones(b1.shape))
    (region,) = job_of("shim", b1=b1, channel_axis=b1.ndim).spec.regions
    assert (region.b1.shape, region.warnings) == ((*b1.shape, 1), [])


def test_large_maps_give_the_same_shim_without_being_copied(job_of, monkeypatch):
    head = simulated_head(64, 20)
    subjects = [{"b1": head.b1, "mask": head.mask}, {"b1": head.b1[::-1], "mask": head.mask[::-1]}]
    job = job_of("shim", subjects=subjects, starts=1, leave_one_out=False)
    (whole,) = job.spec.parts.values()
    expected = final_state(job).best[0]
    for module in selection, voxels:
        monkeypatch.setattr(module, "VALUES_AT_ONCE", 10_000)
    np.testing.assert_allclose(final_state(job).best[0].costs, expected.costs, rtol=1e-4)
    tracemalloc.start()
    field = whole.matrix() @ expected.weights[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(field, whole.b1() @ expected.weights[0], atol=1e-12)
    assert peak < whole.b1().nbytes / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["shim-design", "shim-evaluation", "ptx-design", "ptx-evaluation", "envelope-design"]
)
def test_no_example_is_warned_of_anything(kind):
    assert run_inline(read_document(registry.example(kind).encode())).warnings == []


@pytest.mark.slow
def test_the_reference_coil_of_four_channels_is_shimmed(reference_dir):
    folder = reference_dir / "cases/faults/second"
    outcome = run_inline(json.loads((folder / "four_channels.json").read_text()), folder)
    assert (outcome.failure, outcome.warnings) == (None, [])
