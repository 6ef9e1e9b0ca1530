from dataclasses import replace

import numpy as np
import pytest

from spinsmith_kernels.mrf import Grid, Schedule, Spiral, Tissue, exact_score
from spinsmith_kernels.mrf.design.cost import fingerprints
from tests.kernels.mrf.small_scan import TISSUES, bloch, rings, small_model, wavy_schedule

GRID = Grid(np.arange(200, 3001, 200) / 1e3, np.array([10, 20, 30, 40, 50, 60, 80, 200, 800, 2000]) / 1e3)


def naive_cost(model, schedule):
    """Equations 1, 2, 12 and 16 with the image series formed by plain Fourier sums."""
    phantom, (k, density) = model.phantom, (model.trajectory.k, model.trajectory.density)
    y, x = (
        index.ravel() - n // 2
        for index, n in zip(np.indices(phantom.labels.shape), phantom.labels.shape, strict=True)
    )
    rows, columns = phantom.labels.shape
    along = 2 * y / rows * np.cos(phantom.direction) + 2 * x / columns * np.sin(phantom.direction)
    masks = np.array([phantom.labels.ravel() == tissue.label for tissue in phantom.tissues])
    m0 = np.array([tissue.m0 for tissue in phantom.tissues])
    signals = bloch(schedule, *model.truth.T, model.initial_mz)
    frames = (signals.T * m0) @ masks * np.exp(1j * phantom.edge_phase * along**2)
    encodings = np.exp(-2j * np.pi * (k.real[..., None] * y + k.imag[..., None] * x))
    arms = np.arange(schedule.pulses) % len(k)
    series = np.array(
        [(density[a] * (encodings[a] @ f)) @ encodings[a].conj() for a, f in zip(arms, frames, strict=True)]
    )
    pairs = np.column_stack(model.grid.pairs())
    atoms = bloch(schedule, *pairs.T, model.initial_mz, spins=2 * schedule.pulses)
    matched = pairs[np.argmax(np.abs(atoms.conj() @ series) / np.linalg.norm(atoms, axis=1)[:, None], axis=0)]
    bracket = 0
    for tissue, mask, truth, signal in zip(phantom.tissues, masks, model.truth, signals, strict=True):
        steps = 1e-5 * np.diag(truth)
        slopes = (bloch(schedule, *(truth + steps).T, model.initial_mz) - signal) / steps.sum(axis=1)[:, None]
        jacobian = tissue.m0 * np.vstack([slopes, signal, 1j * signal])
        noise = model.noise_sd**2 * np.diag(np.linalg.inv((jacobian @ jacobian.conj().T).real))[:2]
        errors = np.sqrt(np.mean((matched[mask] - truth) ** 2, axis=0) + noise)
        bracket += 1000 * tissue.weight * errors @ [1, model.t2_weight]
    return bracket * np.sqrt(schedule.duration) + model.magnitude_weight / np.abs(signals).mean(axis=1).min()


@pytest.mark.parametrize(
    ("tissues", "arms", "pulses", "phased"),
    [(TISSUES, 6, 64, False), (TISSUES, 5, 48, True), ((Tissue(2, 1.0, 0.07, 0.5, 2.0),), 50, 41, False)],
)
def test_the_exact_cost_is_that_of_a_naive_scan(tissues, arms, pulses, phased):
    settings = {"initial_mz": -0.8, "noise_sd": 0.003, "t2_weight": 5.0, "magnitude_weight": 30.0}
    model = small_model(rings(15, 18), tissues, arms, GRID, **settings)
    schedule = wavy_schedule(pulses, phased=phased)
    assert exact_score(model, schedule).cost == pytest.approx(naive_cost(model, schedule), rel=1e-4)


def test_a_constant_rf_phase_changes_nothing():
    model, schedule = small_model(grid=GRID), wavy_schedule(60)
    turned = replace(schedule, phase=np.full(60, 1.0))
    assert exact_score(model, turned).cost == pytest.approx(exact_score(model, schedule).cost, rel=1e-6)


def test_a_schedule_without_signal_costs_infinity():
    schedule = replace(wavy_schedule(20), flip=np.zeros(20))
    assert exact_score(small_model(grid=GRID), schedule).cost == np.inf


def test_noise_gives_the_papers_quality_factors(reference_dir):
    flip, tr = (np.loadtxt(reference_dir / f"data/mrf/jiang_{name}.txt")[:480] for name in ("fa", "tr"))
    schedule, model = (
        Schedule(np.deg2rad(flip), np.zeros(480), tr / 1e3, np.full(480, 2e-3)),
        small_model(grid=GRID),
    )
    quality = model.truth[:, 0] ** 4 / fingerprints(model, schedule).variance[:, 0]
    assert quality == pytest.approx([0.39, 1.49, 34.3], rel=0.06)  # Table 4, whose TRs are a little shorter.


@pytest.mark.parametrize(
    "spiral", [Spiral(), Spiral(64, 0.22, 8, 2, 8, 0.04, 180, 2e-6), Spiral(32, arms=50)]
)
def test_a_spiral_keeps_the_gradient_limits_and_fills_the_disc(spiral):
    k = spiral.trajectory()
    gradient = np.diff(k[1], prepend=0) * spiral.matrix / spiral.field_of_view / 42.577478e6 / spiral.dwell
    slew = np.abs(np.diff(gradient)).max() / spiral.dwell
    assert np.abs(gradient).max() <= spiral.max_gradient
    assert 0.95 * spiral.max_slew < slew <= spiral.max_slew
    assert 0.48 < np.abs(k).max() <= 0.5
    assert spiral.density().sum() == pytest.approx(np.pi / 4)


def test_all_arms_together_give_back_the_tissues():
    model = small_model(arms=12)
    image = np.abs(model.responses.values.mean(axis=1))
    assert np.mean(image.argmax(axis=1) == model.responses.tissue) > 0.99
