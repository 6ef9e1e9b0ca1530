"""Fat in a reconstruction. The scans are direct Fourier sums, in which each sample has its own time."""

import functools
import warnings

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from spinsmith_kernels.base.constants import fat_hz
from spinsmith_kernels.mrf import Schedule, Spiral, reconstruct, simulate_signals, spiral_scan
from spinsmith_kernels.mrf.scan.schedule import stepped_echo_times
from spinsmith_kernels.mrf.signal.detuned import fat_model
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state
from spinsmith_workers.kinds.mrf.recon import slice_rounds
from tests.workers.kinds.mrf.recon import scans

SIDE, ARMS, PULSES = 48, 6, 360
ROWS, COLUMNS = np.indices((SIDE, SIDE)) - SIDE // 2
RADIUS = np.hypot(ROWS, COLUMNS)
MUSCLE, LIVER, RING = (RADIUS < 13) & (ROWS < 0), (RADIUS < 13) & (ROWS >= 0), (RADIUS >= 13) & (RADIUS < 17)
FAT = RING + 0.2 * LIVER
WATERS = [(MUSCLE, 1.0, 1.4, 0.04), (LIVER, 0.8, 0.8, 0.05)]
B0_HZ = 20 + 2.0 * COLUMNS
FLIP_DEG = 5 + 55 * np.sin(np.arange(PULSES) * np.pi / 90) ** 2
RANGES = {"t1_range": (0.2, 3), "t2_range": (0.02, 0.25)}
SPIRAL = {"arms": ARMS, "centre_arms": ARMS, "edge_arms": ARMS}


@functools.cache
def scanned(step, tesla=3.0, sense=1):
    """The scan, which states 3 T, and its k-space. With a `sense` of -1, fat seems to lie above water."""
    tr = np.full(PULSES, 0.013)
    te = stepped_echo_times(2e-3, step, PULSES, ARMS)
    spiral = Spiral(**SPIRAL, matrix=SIDE, max_slew=40, dwell=1e-5)
    scan = spiral_scan(Schedule(np.radians(FLIP_DEG), np.zeros(PULSES), tr, te), spiral=spiral)
    k, arm, times = scan.readouts.k * spiral.field_of_view / SIDE, scan.readouts.arm, scan.readouts.times
    waves = np.exp(-2j * np.pi * (np.multiply.outer(k.real, ROWS) + np.multiply.outer(k.imag, COLUMNS)))
    waves *= np.exp(-2j * np.pi * np.multiply.outer(times, B0_HZ))
    parts = [
        (m0 * inside, simulate_signals(scan, t1, t2, bound_fraction=0.1)[0], 0)
        for inside, m0, t1, t2 in WATERS
    ]
    parts.append((FAT, fat_model(scan, tesla).signals(Tissues([0.33], 0.08))[0], fat_hz(tesla)))
    kspace, (echoes, echo) = 0, np.unique(scan.echo_times.round(7), return_inverse=True)
    for image, signal, hz in parts:
        spectra = np.einsum(
            "asxy,exy->eas", waves, image * np.exp(-2j * np.pi * np.multiply.outer(echoes, B0_HZ))
        )
        course = signal.conj() if sense > 0 else signal
        kspace += course[:, None] * spectra[echo, arm] * np.exp(-2j * np.pi * sense * hz * times)
    return scan, kspace + 0.3 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]


def maps_of(scan, kspace, **arguments):
    with warnings.catch_warnings(action="ignore"):
        return reconstruct(scan, kspace, (SIDE, SIDE), **RANGES | arguments)


def worst_error(maps):
    """The greatest RMS error of a water's T1 or T2, a voxel away from its borders."""
    return max(
        np.sqrt(np.mean((found[binary_erosion(inside)] / truth - 1) ** 2))
        for inside, _, *times in WATERS
        for found, truth in zip((maps.t1, maps.t2), times, strict=True)
    )


def fractions(maps):
    return [np.median(maps.fat_fraction[binary_erosion(each)]) for each in (MUSCLE, LIVER, RING)]


@pytest.mark.parametrize(
    "b0_hz", [B0_HZ, None, B0_HZ - 15], ids=["a map", "no map", "a map that has drifted"]
)
def test_two_echo_times_give_the_waters_times_and_the_fat_fraction(b0_hz):
    maps = maps_of(*scanned(6e-4), b0_hz=b0_hz)
    assert worst_error(maps) < 0.06
    assert fractions(maps) == pytest.approx([0, 0.2, 1], abs=0.04)
    assert maps.warnings == ()
    assert not maps.foreground[binary_erosion(RING)].any()
    assert not maps.fat_fraction[RADIUS > 20].any()


def test_fat_that_is_left_in_spoils_the_maps_and_the_result_says_so():
    for maps in maps_of(*scanned(0.0), b0_hz=B0_HZ), maps_of(*scanned(6e-4), separate_fat=False):
        assert maps.fat_fraction is None
        assert worst_error(maps) > 0.15
        assert any("has the times of fat" in each for each in maps.warnings)


@pytest.mark.slow
def test_the_data_tell_the_sense_of_their_frequencies_and_the_field():
    assert worst_error(maps_of(*scanned(6e-4, sense=-1), b0_hz=B0_HZ)) < 0.06
    maps = maps_of(*scanned(1.15e-3, 1.5), b0_hz=B0_HZ)
    assert any("at 1.5 T" in each for each in maps.remarks)
    assert worst_error(maps) < 0.06
    assert fractions(maps) == pytest.approx([0, 0.2, 1], abs=0.04)


def test_a_slice_without_signal_has_no_fat():
    scan, kspace = scanned(6e-4)
    maps = maps_of(scan, np.array([0 * kspace, kspace])[:, :, None])
    assert not maps.fat_fraction[0].any()
    assert maps.fat_fraction[1].any()


def simulated(protocol=(), te_ms=2.0, **fields):
    t1_ms, t2_ms = (sum(1e3 * each[0] * each[column] for each in WATERS) + 500.0 * RING for column in (2, 3))
    truth = {"t1_ms": t1_ms, "t2_ms": t2_ms, "proton_density": 1.0 * (RADIUS < 17), "fat_fraction": FAT}
    return {
        "schedule": {"flip_deg": FLIP_DEG, "tr_ms": 13, "te_ms": te_ms},
        "protocol": {"excitation": {}} | dict(protocol),
        "trajectory": {"spiral": SPIRAL | {"max_slew_t_per_m_per_s": 40, "dwell_us": 10}},
        "matrix": SIDE,
        "dictionary": {"t1_ms": [200, 3000], "t2_ms": [20, 250]},
        "simulation": truth | {"snr_db": 35},
        "regions": {"liver": binary_erosion(LIVER)},
    } | fields


STEPPED_MS = stepped_echo_times(2, 0.6, PULSES, ARMS)


@pytest.mark.parametrize(
    "fields",
    [
        {"te_ms": STEPPED_MS},
        {"te_ms": 2 + 0.7 * (np.add(*np.divmod(np.arange(PULSES), ARMS)) % 3)},
        {
            "protocol": {
                "preparations": [{"kind": "inversion"}, {"kind": "fat", "before_pulse": 9, "every": 20}]
            }
        },
    ],
    ids=["two echo times", "three", "saturation"],
)
def test_a_job_writes_the_fat_fraction_of_each_scan_that_tells_it(fields):
    _, report = scans.reconstruct(**simulated(**fields))
    [liver] = report.metrics["regions"]
    assert [liver[key]["median"] for key in ("t1_ms", "t2_ms")] == pytest.approx([800, 50], rel=0.03)
    assert liver["fat_fraction"]["median"] == pytest.approx(0.2, abs=0.03)
    assert (report.metrics["fat_separated"], report.warnings) == (True, [])
    assert "fat_fraction.nii.gz" in report.files


def test_an_object_without_fat_keeps_its_maps_and_the_stated_field():
    fields = simulated(te_ms=STEPPED_MS)
    fields["simulation"] |= {"fat_fraction": None, "proton_density": 1.0 * (RADIUS < 13)}
    (maps, report), (plain, _) = (scans.reconstruct(**fields, separate_fat=each) for each in (True, False))
    assert any("water at 3 T" in each for each in report.remarks)
    assert "fat_fraction" not in plain
    assert np.percentile(maps["fat_fraction"][RADIUS < 13], 90) < 0.01
    for key in "t1_ms", "t2_ms":
        assert np.median(np.abs(maps[key] / plain[key] - 1)[RADIUS < 13]) < 0.005


def test_a_dictionary_that_is_given_by_its_ends_has_the_rank_of_a_full_one():
    ends, full = (
        {"t1_ms": t1, "t2_ms": t2} for t1, t2 in (([200, 3000], [20, 250]), ("200:50:3000", "20:5:250"))
    )
    ranks = [
        len(scans.job(**simulated(dictionary=each)).steps.find_subspace(np.random.default_rng(0)).basis)
        for each in (ends, full)
    ]
    assert ranks[0] == ranks[1] > 3


def test_echo_times_that_keep_step_with_the_arms_tell_no_fat():
    _, report = scans.reconstruct(**simulated(te_ms=np.resize([2, 2.6], PULSES), max_iterations=30))
    assert not report.metrics["fat_separated"]


@pytest.mark.parametrize("swing_ms", [0, 3])
def test_trs_that_vary_tell_no_fat_and_make_the_shim_matter(swing_ms):
    fields = simulated(bound_pool={"fraction": 0.1})
    fields["schedule"]["tr_ms"] = 13 + swing_ms * np.sin(np.arange(PULSES) / 4)
    fields["simulation"] |= {"fat_fraction": None, "bound_fraction": 0.1 + 0 * FAT}
    _, report = scans.reconstruct(**fields)
    assert not report.metrics["fat_separated"]
    assert any("sensitive to the field" in each for each in report.warnings) == bool(swing_ms)


@pytest.mark.slow
def test_the_maps_do_not_depend_on_where_the_tasks_end(monkeypatch):
    found = []
    for seconds in 1e-9, 1e9:
        monkeypatch.setattr(slice_rounds, "_TASK_S", seconds)
        found.append(final_state(scans.job(**simulated(te_ms=STEPPED_MS))).finished[0].maps)
    np.testing.assert_array_equal(found[0].values["t1"], found[1].values["t1"])
    np.testing.assert_array_equal(found[0].fat_fraction, found[1].fat_fraction)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"simulation": {"fat_fraction": 100 * FAT}}, "should lie within 0 to 1"),
        ({"protocol": None}, "needs the"),
    ],
)
def test_fat_that_cannot_be_simulated_is_refused(fields, message):
    with pytest.raises(SpecError, match=f"simulation.fat_fraction: {message}"):
        scans.job(**simulated() | fields)
