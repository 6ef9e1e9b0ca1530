"""A scanner whose gradients lag and whose field is uneven. Its samples are Fourier sums along PyPulseq's own k."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from spinsmith.pulseq import read_pulseq
from spinsmith_kernels.base.constants import GAMMA_HZ_PER_T
from spinsmith_kernels.mrf import Spiral, reconstruct, simulate_signals
from spinsmith_kernels.mrf.recon.coils import ring_of_coils
from spinsmith_kernels.mrf.scan import nufft
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.inline import final_state, local_job
from tests.workers.kinds.mrf.test_export import read_back

pytestmark = pytest.mark.usefixtures("no_figures")

SIDE, ARMS, PULSE = 96, 12, np.arange(240)
SPIRAL = {
    "spiral": {"arms": ARMS, "centre_arms": 6, "edge_arms": ARMS, "arm_step": 5, "max_gradient_mt_per_m": 12}
}
ROWS, COLUMNS = np.indices((SIDE, SIDE)) - SIDE // 2
INSIDE = np.hypot(ROWS / 30, (COLUMNS - 2) / 24) < 1
LABELS = INSIDE * (1 + (np.sin(ROWS / 1.7) * np.sin(COLUMNS / 2.1 + ROWS / 9) > 0.25))
T1_MS, T2_MS = np.array([800.0, 1400.0]), np.array([50.0, 90.0])
FIELD_HZ = 100 * np.exp(-((ROWS - 12) ** 2 + (COLUMNS - 9) ** 2) / 18**2) - 20
TIME_US = np.arange(-40.0, 41)


class Scanner:
    def __init__(self, folder, trajectory, te_ms=None):
        schedule = {
            "flip_deg": (8 + 50 * np.sin(np.pi * PULSE / 90) ** 2).tolist(),
            "tr_ms": 12,
            "te_ms": te_ms,
        }
        job = local_job(
            {"kind": "sequence-export", "schedule": schedule, "matrix": SIDE, "trajectory": trajectory}
        )
        sequence = read_back(job.report(job.start()), folder)
        self.folder, self.scan = folder, read_pulseq(folder / "sequence.seq")
        at_samples, _, _, _, times = sequence.calculate_kspace()
        self.k = (at_samples[0] + 1j * at_samples[1]).reshape(len(PULSE), -1) * 0.3 / SIDE
        self.times = times[: self.k.shape[1]] - times[np.abs(self.k[0]).argmin()]
        self.signals = simulate_signals(self.scan, T1_MS / 1e3, T2_MS / 1e3)

    def samples(self, delays_us=(0, 0), hz=0 * FIELD_HZ):
        earliest = self.times[0] if self.times[0] == 0 else None  # A spiral starts at rest.
        x, y = (
            CubicSpline(self.times, self.k, axis=1)((self.times - us / 1e6).clip(earliest))
            for us in delays_us
        )
        k, samples = x.real + 1j * y.imag, np.zeros((len(PULSE), 4, len(self.times)), complex)
        arms, arm = np.unique(k.round(6), axis=0, return_inverse=True)
        levels, times = 10 * np.round(hz / 10), self.scan.echo_times[:, None] + self.times
        for label, signal in enumerate(self.signals, 1):
            for level in np.unique(levels[label == LABELS]):
                images = ring_of_coils(4, LABELS.shape) * ((label == LABELS) & (levels == level))
                course = (0.3 + 0.35 * label) * signal[:, None] * np.exp(-2j * np.pi * level * times)
                samples += np.moveaxis(nufft.sample(images, arms, 1e-4)[:, arm.ravel()] * course, 0, 1)
        return samples + 0.05 * np.random.default_rng(0).standard_normal((*samples.shape, 2)) @ [1, 1j]

    def job(self, samples, b0_hz=None, **fields):
        arrays = {"kspace": samples} | ({} if b0_hz is None else {"b0_hz": b0_hz})
        np.savez(self.folder / "scan.npz", **arrays)
        spec = {
            "kind": "mrf-reconstruction",
            "pulseq": {"file": "sequence.seq"},
            "bound_pool": {"fraction": 0},
        }
        spec |= {"dictionary": {"t1_ms": "500:100:2000", "t2_ms": "20:10:200"}, "max_iterations": 150}
        return local_job(
            spec | {key: {"file": "scan.npz", "key": key} for key in arrays} | fields, self.folder
        )

    def report(self, samples, b0_hz=None, **fields):
        job = self.job(samples, b0_hz, **fields)
        return job.report(final_state(job))

    def reading(self, samples, b0_hz=None, **fields):
        return self.job(samples, b0_hz, **fields).steps.find_subspace(np.random.default_rng(0)).reading


def error(report):
    """The RMS error of T1, as a share of it."""
    return np.sqrt(np.mean((report.data["maps.npz"]["t1_ms"][INSIDE] / T1_MS[LABELS[INSIDE] - 1] - 1) ** 2))


def girf(x_us, y_us):
    return {
        "response": (np.c_[[x_us, y_us, 0]] == TIME_US).astype(float).tolist(),
        "time_us": TIME_US.tolist(),
    }


@pytest.fixture(scope="module")
def spiral(tmp_path_factory):
    return Scanner(tmp_path_factory.mktemp("spiral"), SPIRAL)


@pytest.mark.slow
def test_a_lag_spoils_the_maps_unless_it_is_given_or_fitted(spiral):
    perfect, samples = spiral.report(spiral.samples()), spiral.samples((8, 3))
    ignored, fitted = spiral.report(samples, fit_gradients=False), spiral.report(samples)
    given, saved = (
        spiral.report(samples, girf=girf(8, 3)),
        spiral.report(samples, scanner={"girf": girf(8, 3)}),
    )
    assert error(given) == pytest.approx(error(perfect), rel=0.05)
    assert error(fitted) < 0.2 * error(ignored)
    assert error(saved) == error(given)
    assert perfect.warnings == fitted.warnings == given.warnings == []
    assert "gradient_delays_us" not in perfect.metrics | given.metrics
    assert any("may be turned" in remark for remark in fitted.remarks)
    swapped = spiral.report(samples, girf=girf(-8, -3))
    assert swapped.metrics["gradient_delays_us"] == pytest.approx([16, 6], abs=1.5)
    assert any("Beyond what girf says" in warning for warning in swapped.warnings)


def test_no_lag_is_fitted_if_the_spec_says_so(spiral):
    assert spiral.reading(spiral.samples((6, -3)), fit_gradients=False).lag is None


def test_a_response_in_time_or_as_a_spectrum_delays_each_axis(spiral):
    hz, samples = np.linspace(-2e5, 2e5, 801), np.ones((len(PULSE), 1, len(spiral.times)))
    delays = np.exp(-2j * np.pi * np.outer([8e-6, 3e-6, 0], hz))
    spectrum = {
        "response": {"real": delays.real.tolist(), "imag": delays.imag.tolist()},
        "frequency_hz": hz.tolist(),
    }
    nominal = spiral.job(samples).spec.inputs.path
    late = [
        [np.interp(nominal.times - delay, nominal.times, arm) for arm in part]
        for part, delay in ((nominal.k.real, 8e-6), (nominal.k.imag, 3e-6))
    ]
    late = np.array(late[0]) + 1j * np.array(late[1])
    for response in girf(8, 3), spectrum:
        k = spiral.job(samples, girf=response).spec.inputs.path.k
        assert np.linalg.norm(k - late) < 0.1 * np.linalg.norm(nominal.k - late)


@pytest.mark.parametrize("delays_us", [(0, 0), (6, -3)])
def test_the_delay_of_each_axis_is_found(spiral, delays_us):
    lag = spiral.reading(spiral.samples(delays_us)).lag
    assert np.multiply(lag.delays, 1e6) == pytest.approx(delays_us, abs=1) if any(delays_us) else lag is None


@pytest.mark.slow
def test_spokes_give_true_maps_and_their_delays(tmp_path):
    scanner = Scanner(tmp_path, {"radial": {"spokes": 55, "dwell_us": 10}})
    perfect, late = (scanner.report(scanner.samples(delays)) for delays in ((0, 0), (4, 7)))
    for report in perfect, late:
        for name, truth in ("t1_ms", T1_MS), ("t2_ms", T2_MS):
            medians = [np.median(report.data["maps.npz"][name][label == LABELS]) for label in (1, 2)]
            assert medians == pytest.approx(truth, rel=0.05)
    assert "gradient_delays_us" not in perfect.metrics
    assert late.metrics["gradient_delays_us"] == pytest.approx([4, 7], abs=1)


@pytest.mark.slow
def test_the_library_takes_a_response_too(spiral):
    ranges = {"t1_range": (0.5, 2), "t2_range": (0.02, 0.2), "bound_fraction": 0}
    response, samples = (girf(8, 3)["response"], TIME_US / 1e6), spiral.samples((8, 3))
    assert reconstruct(spiral.scan, samples, girf=response, **ranges).gradient_delays is None
    assert reconstruct(spiral.scan, samples, **ranges).gradient_delays == pytest.approx(
        (8e-6, 3e-6), abs=1e-6
    )


def test_the_sense_of_a_field_map_is_told_from_the_blur(spiral):
    samples = spiral.samples(hz=FIELD_HZ)
    for data, hz, expected in (
        (samples, FIELD_HZ, (False, 1)),
        (samples, -FIELD_HZ, (False, -1)),
        (samples.conj(), FIELD_HZ, (True, 1)),
        (samples, 0 * FIELD_HZ, (False, 1)),
    ):
        reading = spiral.reading(data, hz)
        assert (reading.conjugated, reading.b0_sign) == expected


@pytest.mark.slow
def test_a_blur_that_nothing_corrects_gets_a_warning(spiral):
    samples = spiral.samples(hz=2 * FIELD_HZ)
    blind, mapped = spiral.report(samples), spiral.report(samples.conj(), 2 * FIELD_HZ)
    assert any("still blurred" in warning for warning in blind.warnings)
    assert mapped.warnings == []
    assert error(mapped) < 0.7 * error(blind)


@pytest.mark.slow
def test_two_echo_times_tell_the_field(tmp_path):
    scanner = Scanner(tmp_path, SPIRAL, (2 + 0.58 * ((PULSE + PULSE // ARMS) % 2)).tolist())
    samples = scanner.samples(hz=FIELD_HZ)
    estimated, flat = scanner.report(samples), scanner.report(samples, 0 * FIELD_HZ)
    assert np.sqrt(np.mean((estimated.data["maps.npz"]["b0_hz"] - FIELD_HZ)[INSIDE] ** 2)) < 5
    assert error(estimated) < 0.8 * error(flat)
    assert "b0_hz" not in flat.data["maps.npz"]


def test_the_concomitant_field_is_told_by_its_size(tmp_path):
    export = {"kind": "sequence-export", "schedule": {"pulses": 8}, "slice_positions_mm": [90]}
    job = local_job(export)
    (tmp_path / "a.seq").write_bytes(job.report(job.start()).files["sequence.seq"])
    spec = {"kind": "mrf-reconstruction", "pulseq": {"file": "a.seq"}, "simulation": {}}
    jobs = (local_job(spec | {"scanner": {"field_strength_t": tesla}}, tmp_path) for tesla in (0.55, 7))
    low, high = (
        job.spec.inputs.geometry.concomitant_warnings(job.steps.data, np.ones((1, 4, 4), bool))
        for job in jobs
    )
    gradient = np.abs(np.diff(Spiral().trajectory()[0])) * 256 / 0.3 / 4e-6 / GAMMA_HZ_PER_T
    assert int(low[0].partition(" Hz")[0].split()[-1]) == pytest.approx(
        GAMMA_HZ_PER_T * np.mean(gradient**2) * 0.09**2 / (2 * 0.55), abs=2
    )
    assert high == []


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"girf": {"response": girf(0, 0)["response"]}}, "girf.time_us: is missing"),
        ({"girf": girf(0, 0), "trajectory": {"k": {"file": "k.npy"}}}, "girf: cannot go with a measured"),
        (
            {"scanner": {"girf": girf(0, 0), "amplifier": {"time_constant_us": 9}}},
            "amplifier: cannot go with girf",
        ),
    ],
)
def test_a_response_that_cannot_be_used_is_refused(spiral, fields, message):
    np.save(spiral.folder / "k.npy", spiral.k[:ARMS])
    with pytest.raises(SpecError, match=message):
        spiral.job(np.ones((len(PULSE), 1, len(spiral.times))), **fields)
