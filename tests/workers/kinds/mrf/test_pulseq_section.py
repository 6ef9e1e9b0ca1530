"""Files as other people write them: a radial scan, made with PyPulseq alone."""

import tempfile
from pathlib import Path

import numpy as np
import pypulseq as pp
import pytest

from spinsmith_kernels.mrf.signal.slab_model import SlabModel
from spinsmith_kernels.mrf.tissues import Tissues
from spinsmith_workers.framework.spec import SpecError, validate
from spinsmith_workers.kinds.mrf.sections.pulseq import PulseqSpec
from tests.workers.kinds.mrf.naive_scanner import misfit, play, through_slice

SYSTEM = pp.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5, adc_dead_time=1e-5)
FOV, MATRIX, THICKNESS, PULSES = 0.24, 32, 8e-3, 10
FLIPS = np.deg2rad(np.linspace(20, 65, PULSES))
ANGLES = np.pi * (np.arange(PULSES) % 5) / 5
TISSUES = Tissues([0.6, 1.2], [0.04, 0.1])


def trapezoids(axes, areas, **timing):
    return [
        pp.make_trapezoid(axis, area=area, system=SYSTEM, **timing)
        for axis, area in zip(axes, areas, strict=True)
        if abs(area) > 1e-9
    ]


def radial(axes="xyz", before=None, change=None, spoiler=4.0, rewinds=True, fov=(FOV, FOV, THICKNESS)):
    """`before` has the blocks that precede a pulse, and `change` may alter a TR's events in place."""
    sequence = pp.Sequence(SYSTEM)
    for index, (flip, angle) in enumerate(zip(FLIPS, ANGLES, strict=True)):
        for events in (before or {}).get(index, ()):
            sequence.add_block(*events)
        rf, select, _ = pp.make_sinc_pulse(
            flip, duration=1.2e-3, apodization=0.5, delay=1e-4, slice_thickness=THICKNESS, return_gz=True, system=SYSTEM
        )  # fmt: skip
        select.channel = axes[2]
        # A quarter of the readout's area is in its ramps, and sample 16 is at the centre.
        area = np.array([np.cos(angle), np.sin(angle)]) * MATRIX / FOV * 1.25
        lead = area * (0.5 + 0.5 / MATRIX / 1.25)
        tr = {
            "index": index,
            "rf": rf,
            "select": select,
            "prephase": [*-lead, -select.area / 2],
            "adc": pp.make_adc(MATRIX, dwell=2.5e-5, delay=2e-4, system=SYSTEM),
            "read": [*area, 0],
            "rewind": [*(lead - area) * rewinds, spoiler / THICKNESS - select.area / 2],
            "labels": [],
        }
        if change:
            change(tr)
        sequence.add_block(*filter(None, [tr["rf"], tr["select"]]))
        sequence.add_block(*trapezoids(axes, tr["prephase"], duration=1e-3))
        sequence.add_block(
            *trapezoids(axes, tr["read"], flat_time=8e-4, rise_time=2e-4), tr["adc"], *tr["labels"]
        )
        sequence.add_block(*trapezoids(axes, tr["rewind"], duration=2e-3), pp.make_delay(5e-3))
    if fov:
        sequence.set_definition("FOV", list(fov))
    return sequence


def text_of(sequence, old=False, **options):
    with tempfile.TemporaryDirectory() as folder:
        sequence.write(f"{folder}/a.seq", v141_compat=old, **options)
        return Path(folder, "a.seq").read_bytes()


def scan_of(sequence, old=False, **fields):
    content = sequence if isinstance(sequence, bytes) else text_of(sequence, old)
    return validate(PulseqSpec, {"file": "a.seq", **fields}, lambda name: content).scan


def hard(flip_deg, duration=1e-3, **options):
    return pp.make_block_pulse(np.deg2rad(flip_deg), duration=duration, delay=1e-4, system=SYSTEM, **options)


def crusher(cycles):
    return pp.make_trapezoid("z", area=cycles / THICKNESS, system=SYSTEM)


def wait(seconds):
    return [pp.make_delay(seconds)]


@pytest.fixture(scope="module")
def plain():
    return text_of(radial())


def test_the_schedule_and_the_trajectory_are_the_files(plain):
    scan = scan_of(plain)
    readouts, spokes = scan.readouts, np.outer(np.exp(1j * ANGLES[:5]), np.arange(-16, 16) / MATRIX)
    assert scan.schedule.flip == pytest.approx(FLIPS, rel=1e-4)
    assert readouts.trajectory((32, 32)) == pytest.approx(spokes, abs=1e-5)
    assert readouts.trajectory((64, 32)) == pytest.approx(spokes.real / 2 + 1j * spokes.imag, abs=1e-5)
    assert (readouts.matrix, readouts.field_of_view, readouts.thickness) == ((32, 32), (FOV, FOV), THICKNESS)
    assert readouts.times == pytest.approx(np.arange(-16, 16) * 2.5e-5)
    assert readouts.echo_times == pytest.approx(scan.schedule.te)
    assert scan.schedule.tr.sum() == pytest.approx(scan.duration)
    assert scan.timeline.duration == pytest.approx(scan.duration)
    assert scan.warnings == ()
    with pytest.raises(ValueError, match=r"too coarse.*at least 32 x 32"):
        readouts.trajectory((16, 16))


def test_a_measured_trajectory_has_a_row_for_each_arm_or_each_frame(plain):
    readouts = scan_of(plain).readouts
    measured = np.arange(PULSES)[:, None] * np.ones(MATRIX) * 0.01j
    assert readouts.trajectory((32, 32), measured) is measured
    assert np.array_equal(readouts.trajectory((32, 32), measured[:5]), measured[:5])
    with pytest.raises(ValueError, match="has 5 arms of 32 samples"):
        readouts.trajectory((32, 32), measured[:4])


def with_phases(tr):
    tr["rf"].phase_offset = tr["adc"].phase_offset = 0.4 * tr["index"] ** 2 % (2 * np.pi)


def off_centre(tr):
    with_phases(tr)
    tr["rf"].freq_offset = -tr["select"].amplitude * 3.1e-3


PREPARED = {
    0: [[hard(180)], [crusher(9)], wait(0.1)],
    3: [[hard(110, 4e-3, freq_offset=-210)], [crusher(17)]],
    6: [[hard(90)], wait(0.02), [hard(180, phase_offset=np.pi / 2)], wait(0.02), [hard(-90)], [crusher(27)]],
}


@pytest.mark.parametrize(
    ("options", "old", "where"),
    [
        ({"before": PREPARED, "change": with_phases}, False, {}),
        ({"before": {0: PREPARED[0]}, "change": off_centre}, True, {"centre_m": 3.1e-3}),
        ({"axes": "yzx", "fov": (THICKNESS, FOV, FOV)}, False, {"axis": 0}),
    ],
)
def test_the_timeline_gives_the_signals_of_naive_bloch_spins(options, old, where):
    sequence = radial(**options)
    scan = scan_of(sequence, old)
    expected = play(sequence, TISSUES.t1, TISSUES.t2, through_slice(THICKNESS, **where), sample=16)
    assert misfit(SlabModel(scan.timeline).signals(TISSUES), expected) < 0.01
    assert scan.readouts.field_of_view == (FOV, FOV)


def test_noise_navigators_and_dummies_are_no_frames():
    def change(tr):
        if tr["index"] in (1, 2):
            tr["labels"] = [pp.make_label("NAV", "SET", tr["index"] == 1)]
        if tr["index"] == 0:
            tr["adc"] = wait(1e-3)[0]

    noise = [pp.make_adc(64, dwell=1e-5, delay=1e-5, system=SYSTEM)]
    scan = scan_of(radial(before={0: [noise, noise], 9: [wait(6.0), noise]}, change=change))
    readouts = scan.readouts
    assert (readouts.count, readouts.noise.tolist()) == (12, [0, 1, 10])
    assert readouts.imaging.tolist() == [3, 4, 5, 6, 7, 8, 9, 11]
    assert (scan.timeline.frames, np.sum(scan.timeline.action >= 0)) == (8, PULSES)


def test_a_frame_without_a_pulse_keeps_its_arm_after_a_spoiler_in_the_plane():
    def change(tr):
        tr["rewind"][0] += 2 * MATRIX / FOV
        tr["rf"] = None if tr["index"] in (6, 7) else tr["rf"]

    scan = scan_of(radial(change=change))
    assert scan.readouts.arm.tolist() == [0, 1, 2, 3, 4] * 2
    assert np.flatnonzero(scan.schedule.flip == 0).tolist() == [6, 7]
    assert np.ptp(scan.readouts.echo_times) < 1e-9


def test_a_receiver_that_moves_the_field_of_view_leaves_the_signals_alone(plain):
    def change(tr):
        tr["adc"].freq_offset = 0.03 * tr["read"][0] / 1e-3
        tr["adc"].phase_offset = -2 * np.pi * tr["adc"].freq_offset * 16.5 * 2.5e-5 % (2 * np.pi)

    moved = scan_of(radial(change=change))
    assert np.exp(1j * moved.timeline.phase) == pytest.approx(
        np.exp(1j * scan_of(plain).timeline.phase), abs=1e-3
    )
    assert moved.warnings == ()
    detuned = scan_of(radial(change=lambda tr: setattr(tr["adc"], "freq_offset", 300)))
    assert "frequency offset" in detuned.warnings[0]


@pytest.mark.parametrize(
    ("stated", "fields", "view", "warning"),
    [
        (b"FOV 240 240 8", {}, FOV, None),
        (b"FOV 0.24 0.24", {}, FOV, None),
        (b"FOV 0.24 0.24 0.24", {}, FOV, "states a slice of 240 mm, but its pulse selects 7.9"),
        (b"Other 1", {}, 2 * FOV, "states no field of view"),
        (b"Other 1", {"field_of_view_mm": 200}, 0.2, None),
    ],
)
def test_the_sizes_are_found_where_the_definition_lacks_or_misstates_them(
    plain, stated, fields, view, warning
):
    scan = scan_of(plain.replace(b"FOV 0.24 0.24 0.008", stated), **fields)
    assert scan.readouts.on((64, 64)).field_of_view == pytest.approx((view, view), rel=1e-4)
    assert scan.readouts.thickness == pytest.approx(THICKNESS, rel=0.02)
    assert [warning in each for each in scan.warnings] == [True] * bool(warning)


def test_only_an_unselective_excitation_takes_a_stated_thickness(plain):
    def change(tr):
        tr["rf"], tr["select"], tr["prephase"][2] = hard(30), None, 0

    assert scan_of(radial(change=change), slice_thickness_mm=20).timeline.voxel[2] == 0.02
    with pytest.raises(SpecError, match="slice_thickness_mm: has no effect"):
        scan_of(plain, slice_thickness_mm=20)


def test_an_offset_in_ppm_follows_the_field_strength():
    sequence = text_of(radial(before={0: [[hard(90, 4e-3, freq_ppm=-3.45)], [crusher(9)]]}))
    for fields, tesla in ({"field_strength_t": 1.5}, 1.5), ({}, 3):
        scan = scan_of(sequence, **fields)
        shape = scan.timeline.shapes[0]
        hertz = np.angle(shape.samples_hz[1] / shape.samples_hz[0]) / (2 * np.pi * shape.dt)
        assert hertz == pytest.approx(-3.45 * 42.577 * tesla, rel=1e-3)
        assert len(scan.warnings) == (not fields)


def test_heartbeats_set_the_time_between_triggers_or_else_between_trains():
    trigger = [pp.make_trigger("physio1", duration=1e-3)]
    inversion = [[hard(180)], [crusher(9)], wait(0.2)]
    gated = text_of(radial(before={0: [trigger], 4: [trigger], 7: [trigger, *inversion]}))
    assert "3 triggers" in scan_of(gated).warnings[0]
    written, scan = scan_of(gated).schedule.tr, scan_of(gated, heartbeats_ms=[800, 1100])
    assert (scan.schedule.tr[:4].sum(), scan.warnings) == (pytest.approx(0.8), ())
    assert scan.schedule.tr[4:7].sum() == pytest.approx(1.1 + written[6] - written[3])

    timed = text_of(radial(before={4: [wait(0.9)], 7: [wait(0.7), *inversion]}))
    scan = scan_of(timed, heartbeats_ms=[1000, 600])
    assert np.add.reduceat(scan.schedule.tr, [0, 4, 7])[:2] == pytest.approx([1.0, 0.6])
    assert np.sort(scan.timeline.wait)[-3] == pytest.approx(np.sort(scan_of(timed).timeline.wait)[-3])
    for beats, cause in (
        ([900, 900, 900], "has 3 values, but the file has 3 trains of readouts; give the 2 intervals"),
        ([900, 200], "interval 2 is 200 ms, but the blocks from 20 on need 2"),
        ([0.9, 0.9], "looks like seconds"),
    ):
        with pytest.raises(SpecError, match=f"heartbeats_ms: .*{cause}"):
            scan_of(timed, heartbeats_ms=beats)


def test_a_soft_delay_takes_the_time_that_was_entered():
    delay = pp.make_soft_delay("TI", numID=0, offset=-0.01, factor=2, default_duration=0.1)
    content = text_of(radial(before={0: [[hard(180)], [crusher(9)], [delay]]}))
    longer = scan_of(content, soft_delays_ms={"TI": 500}).duration - scan_of(content).duration
    assert longer == pytest.approx(0.5 / 2 - 0.01 - 0.1)
    with pytest.raises(SpecError, match="no soft delay 'TE'; its soft delays are 'TI'"):
        scan_of(content, soft_delays_ms={"TE": 5})


def second_slice(tr):
    tr["rf"].freq_offset = tr["select"].amplitude * 0.012 * (tr["index"] % 3 == 1)


def two_bands(tr):
    tr["rf"].signal = tr["rf"].signal * np.cos(2 * np.pi * 8000 * tr["rf"].t)


def partitions(tr):
    tr["prephase"][2] += (tr["index"] // 5) / THICKNESS


def cones(tr):
    tr["read"][2] = 3 / THICKNESS * (tr["index"] == 2)


def spin_echo(tr):
    tr["rf"].use = "refocusing"


def not_rephased(tr):
    tr["prephase"][2] = 0


def longer_readout(tr):
    tr["adc"].num_samples -= 4 * (tr["index"] == 1)


SLAB = [hard(90), pp.make_trapezoid("x", amplitude=1e5, flat_time=1e-3, rise_time=1e-4, system=SYSTEM)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"change": second_slice}, "has 5 readouts that follow a pulse and encode an image"),
        ({"change": two_bands}, "block 1 excites 2 slices at once"),
        ({"change": partitions}, "block 23 reads another partition than block 3, as in a 3D scan"),
        ({"change": cones}, "block 11 reads along the slice axis"),
        ({"change": spin_echo}, "block 1 refocuses a spin echo"),
        ({"change": not_rephased}, "block 3 reads a slice that is dephased by 2.1 cycles"),
        ({"change": longer_readout}, "block 7 reads 28 samples of 25 us where block 3 reads 32"),
        ({"spoiler": 0}, "block 1 begins a TR that is not spoiled"),
        ({"before": {1: [SLAB]}}, "block 5 has a pulse that selects part of the image's plane"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name_and_block(options, cause):
    with pytest.raises(SpecError, match=f"^file: {cause}"):
        scan_of(radial(**options))


def test_readouts_that_are_not_rewound_are_warned_of():
    assert "not rewound" in scan_of(radial(rewinds=False)).warnings[0]


def test_samples_under_a_spoiler_that_begins_early_are_not_kept(plain):
    def change(tr):
        tr["labels"] = [pp.make_trapezoid("z", area=2 / THICKNESS, duration=4e-4, delay=8e-4, system=SYSTEM)]

    assert scan_of(plain).readouts.kept == slice(None)
    assert scan_of(radial(change=change)).readouts.kept == slice(0, 26)


def lock(milliseconds, hertz=400, **options):
    return [hard(360 * hertz * milliseconds / 1e3, milliseconds / 1e3, **options)]


def ramped_lock():
    signal = 400.0 * np.concatenate([np.linspace(0, 1, 2000), np.ones(20_000), np.linspace(1, 0, 2000)])
    return [
        pp.make_arbitrary_rf(signal, 0, no_signal_scaling=True, delay=1e-4, phase_offset=1, system=SYSTEM)
    ]


def secant():
    return [pp.make_adiabatic_pulse("hypsec", duration=10e-3, delay=1e-4, system=SYSTEM)]


@pytest.mark.parametrize(
    ("between", "named"),
    [
        (lambda: [lock(30, phase_offset=np.pi / 2)], "block 14 (30 ms at 400 Hz)"),
        (lambda: [lock(10, phase_offset=1), lock(10, phase_offset=1 + np.pi)], "blocks 14 to 15 (20 ms"),
        (lambda: [lock(1, phase_offset=1)] * 12, "blocks 14 to 25 (12 ms"),
        (lambda: [lock(40, 100, freq_offset=50, phase_offset=1)], "(40 ms at 100 Hz)"),
        (lambda: [ramped_lock()], "at 400 Hz)"),
        (lambda: [lock(30, freq_offset=2000)], None),  # It saturates a bound pool.
        (lambda: [wait(0.01), secant(), wait(0.02), secant(), wait(0.01)], None),
        (
            lambda: [wait(5e-3), lock(0.5, 500), lock(1, 500, phase_offset=np.pi / 2), lock(0.5, 500)] * 4,
            None,
        ),
    ],
)
def test_spin_locks_are_named_and_other_preparations_are_not(between, named):
    warnings = scan_of(radial(before={3: [[hard(90)], *between(), [hard(90)], [crusher(8)]]})).warnings
    assert [named in warning and "T1rho" in warning for warning in warnings] == [True] * bool(named)
