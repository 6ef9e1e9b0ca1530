import numpy as np
import pytest

from spinsmith_kernels.mrf import simulate_signals, spiral_scan, standard_schedule
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.scan import Scan
from spinsmith_kernels.mrf.scan.timeline import RfShape, TimelineBuilder
from spinsmith_kernels.mrf.signal.bound_pool import absorption, exchange_rates
from spinsmith_kernels.mrf.signal.simulation import signal_model
from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from tests.kernels.mrf.signal.protocols import SINC, naive_signals
from tests.kernels.mrf.signal.test_slab_model import PREPARED, TISSUES, share
from tests.kernels.mrf.small_scan import wavy_schedule

LIVING = TISSUES.changed(
    bound_fraction=[0.05, 0.2, 0.1], exchange_rate=[60, 30, 20], bound_t1=[0.4, 1, 0.7], b1=1.1
)
RESET = ScanProtocol(
    SINC, (Preparation("inversion", efficiency=0.9), Preparation("inversion", 12, efficiency=0.5))
)


@pytest.mark.parametrize("protocol", [PREPARED, RESET])
def test_signals_are_those_of_naive_spins_with_two_pools(protocol):
    timeline = protocol.timeline(wavy_schedule(24, phased=True))
    expected, model = naive_signals(timeline, LIVING), SlabModel(timeline)
    assert share(model.signals(LIVING), expected) < 4e-3
    assert share(model.signals(LIVING.changed(bound_fraction=0.0)), expected) > 0.05


def test_a_tissue_without_a_pool_is_the_same_beside_one_that_has_one():
    model = SlabModel(PREPARED.timeline(wavy_schedule(24)))
    beside = model.signals(TISSUES.changed(bound_fraction=[0, 0.2, 0]))
    assert share(beside[::2], model.signals(TISSUES)[::2]) < 1e-5


@pytest.mark.parametrize("t1", [0.002, 0.04, 0.8, 4.0])
def test_t1_is_the_slower_of_the_two_rates(t1):
    rates = exchange_rates(Tissues([t1], t1 / 10, bound_fraction=0.3))[..., 0]
    assert np.linalg.eigvals(rates).max() == pytest.approx(-1 / t1)


def test_saturation_follows_a_pulses_energy_and_falls_far_off_resonance():
    def of(hertz, count=1000):
        return absorption(
            RfShape.unselective(np.exp(2j * np.pi * hertz * 1e-6 * np.arange(count)) / count, 1e-6)
        )

    assert of(0) == pytest.approx(np.pi * (2 * np.pi / 1000) ** 2 * 1e-3)
    assert of(0, 500) == pytest.approx(2 * of(0))
    assert [of(-800), of(-5000)] == pytest.approx([of(0), of(5000)])
    assert of(0) > 2 * of(5000) > 10 * of(30_000)


def test_a_table_holds_the_pool_and_leaves_one_pool_as_it_was():
    scan, rng = spiral_scan(standard_schedule(150)), np.random.default_rng(0)
    ranges = {"t1": (0.02, 3.0), "t2": (0.002, 2.0)}
    tissues = Tissues(
        rng.uniform(0.5, 2, 12), rng.uniform(0.03, 0.12, 12), bound_fraction=rng.uniform(0, 0.25, 12)
    )
    table = signal_model(scan, ranges | {"bound_fraction": (-0.06, 0.3)}, keep_phase=True)
    assert share(table.signals(tissues), signal_model(scan).signals(tissues)) < 3e-3
    plain = tissues.changed(bound_fraction=0.0)
    assert share(table.signals(plain), signal_model(scan, ranges, keep_phase=True).signals(plain)) < 1e-6


@pytest.mark.parametrize(
    ("name", "value"), [("bound_fraction", 15), ("bound_t1", 730), ("lineshape", 14), ("exchange_rate", 0.03)]
)
def test_a_value_in_another_unit_is_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} should lie within"):
        simulate_signals(spiral_scan(standard_schedule(20)), 1, 0.1, **{name: value})


def test_ideal_pulses_have_no_energy_for_a_pool():
    with pytest.raises(ValueError, match="energy of each pulse"):
        simulate_signals(Scan(standard_schedule(20)), 1, 0.1, bound_fraction=0.1)


def acquired_train(flips, spoiling_deg):
    """The scan of Malik et al. 2018. Each pulse has the length at which a rectangle has its energy."""
    builder, hertz_per_ut = TimelineBuilder(), 42.577

    def play(flip, phase, ut2_ms_per_rad2):
        duration = 1 / (2 * np.pi * hertz_per_ut) ** 2 / (1e-3 * ut2_ms_per_rad2)
        key = shapes.setdefault(
            duration, RfShape.unselective(np.full(32, 1 / (2 * np.pi * duration)), duration / 32)
        )
        builder.pulse(key, flip, phase)
        return duration

    shapes = {}
    play(np.pi, 0, 433.3 / np.pi**2)
    builder.wait(0, (0, 0, 7e3))
    for index, flip in enumerate(flips):
        phase = np.radians(spoiling_deg) * index * (index + 1) / 2
        duration = play(flip, phase, 54.3)
        builder.sample(phase)
        builder.wait(0.012 - duration, (0, 0, 1e3))
    return builder.build((1e-3, 1e-3, 1e-3))


def test_the_model_follows_acquired_signals_of_albumin_and_of_doped_water(reference_dir):
    tubes = np.load(reference_dir / "data/mrf/mt_tubes.npz")
    pool = {"bound_fraction": 0.1, "exchange_rate": 62.0, "bound_t1": 0.363, "lineshape": 29.4e-6}
    models = [
        SlabModel(acquired_train(np.radians(tubes["flip_deg"]), each)) for each in tubes["spoiling_deg"]
    ]

    def nrmse(tube, **others):
        tissue = Tissues(
            [tubes["t1_ms"][tube] / 1e3], tubes["t2_ms"][tube] / 1e3, b1=tubes["b1"][tube], **others
        )
        found = np.abs([model.signals(tissue)[0] for model in models])
        return np.linalg.norm(found - tubes["magnitude"][tube]) / np.linalg.norm(tubes["magnitude"][tube])

    assert nrmse(0) < 0.07
    assert nrmse(1, **pool) < 0.04
    assert nrmse(1) > 0.08
