import numpy as np
import pypulseq as pp
import pytest

from spinsmith_workers.formats.pulseq.parser import parse_pulseq

SMALL = """# written by hand
[VERSION]
major 1
minor 5
revision 1

[BLOCKS]
1 100 1 0 0 0 0 0
2 100 0 1 0 0 1 1

[RF]
1 250 1 2 0 50 100 0 0 0 0 e

[TRAP]
1 1000 100 800 100 0

[ADC]
1 80 10000 100 0 0 0 0 0

[EXTENSIONS]
1 4 1 2
2 7 1 0

extension ROTATIONS 4
1 0.70710678 0 0 0.70710678

extension OF_ANOTHER_LAB 7
1 whatever it holds

[SHAPES]
shape_id 1
num_samples 100
1
0
0
97

shape_id 2
num_samples 100
0
0
98
"""


@pytest.fixture(scope="module")
def written():
    system = pp.Opts(rf_dead_time=1e-4, rf_ringdown_time=3e-5, adc_dead_time=1e-5)
    sequence = pp.Sequence(system)
    shared = {"system": system, "delay": 1e-4}
    rf, select, _ = pp.make_sinc_pulse(
        0.5, duration=1e-3, slice_thickness=5e-3, return_gz=True, freq_offset=300, phase_offset=1, **shared
    )
    wave = 1e5 * np.sin(np.linspace(0, 2 * np.pi, 200)) ** 3 + 2e4 * np.hanning(200)
    sequence.add_block(rf, select, pp.make_label("LIN", "SET", 3), pp.make_label("REP", "INC", 1))
    sequence.add_block(pp.make_block_pulse(np.pi, duration=5e-4, **shared))
    sequence.add_block(
        pp.make_arbitrary_grad("x", wave, first=0, last=0, delay=2e-5),
        pp.make_extended_trapezoid(
            "y", amplitudes=np.array([0, 3e4, -1e4, 0]), times=np.array([0, 2, 9, 15]) / 1e4
        ),
        pp.make_adc(400, dwell=4e-6, phase_offset=2, **shared),
    )
    sequence.add_block(pp.make_trigger("physio1", duration=1e-3))
    sequence.add_block(pp.make_digital_output_pulse("osc0", duration=1e-3))
    return sequence


@pytest.mark.parametrize("old", [False, True])
def test_a_file_plays_what_pypulseq_wrote(written, tmp_path, old):
    written.write(str(tmp_path / "a.seq"), v141_compat=old)
    data = (tmp_path / "a.seq").read_bytes()
    sinc, hard, readout, trigger, output = parse_pulseq("a.seq", data.replace(b"\n", b"\r\n")).blocks
    assert [b.duration for b in (sinc, hard, readout)] == pytest.approx(
        [*written.block_durations.values()][:3]
    )
    wanted = written.get_block(1).rf
    assert sinc.rf.amplitude * sinc.rf.envelope.samples == pytest.approx(wanted.signal, abs=1e-2)
    assert (sinc.rf.delay, sinc.rf.centre) == pytest.approx((wanted.delay, 5e-4))
    assert (sinc.rf.frequency, sinc.rf.phase, readout.adc.phase) == (300, 1, 2)
    assert hard.rf.amplitude * hard.rf.envelope.samples.sum() * 1e-6 == pytest.approx(0.5)
    assert sinc.moment == pytest.approx([0, 0, written.get_block(1).gz.area], rel=1e-5)
    times = sinc.duration + hard.duration + readout.adc.times
    assert times == pytest.approx(written.adc_times()[0])
    expected = [gradient.antiderivative()(times) for gradient in written.get_gradients()[:2]]
    assert readout.moments(readout.adc.times).T[:2] == pytest.approx(np.array(expected), abs=1e-3)
    assert {(each.name, each.value, each.adds) for each in sinc.extensions.labels} == {
        ("LIN", 3, False),
        ("REP", 1, True),
    }
    assert (trigger.extensions.awaits_trigger, output.extensions.awaits_trigger) == (True, False)


def test_a_rotation_turns_the_gradients_and_an_unknown_extension_is_passed_over():
    assert parse_pulseq("a.seq", SMALL.encode()).blocks[1].moment == pytest.approx([0, 0.9, 0], abs=1e-7)


def test_an_oversampled_gradient_has_two_samples_a_step():
    text = SMALL.replace("[TRAP]\n1 1000 100 800 100 0", "[GRADIENTS]\n1 1000 0 0 3 -1 0")
    gradient = (
        parse_pulseq("a.seq", (text + "\nshape_id 3\nnum_samples 3\n.5\n1\n.5\n").encode())
        .blocks[1]
        .gradients[0]
    )
    assert gradient.times == pytest.approx(np.arange(5) * 5e-6)
    assert gradient.area == pytest.approx(1000 * 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[VERSION]", "", "has no .VERSION"),
        ("minor 5", "minor 1", "version 1.1.1.*writes 1.2 to 1.5"),
        ("2 100 0 1 0 0 1 1", "2 100 0 1 0 0 9 1", "block 2 names ADC event 9"),
        ("2 100 0 1 0 0 1 1", "2 50 0 1 0 0 1 1", "block 2 is shorter than its events"),
        ("1 250 1 2", "1 nan 1 2", "in RF should be 11 numbers"),
        ("0\n0\n98\n", "0\n0\n", "shape 2 does not unpack"),
        ("num_samples 100\n0\n0\n98", "num_samples 9000000000\n0\n0\n8999999998", "give 1 to 5,000,000"),
        ("2 7 1 0", "2 7 1 1", "has no end"),
        (
            "[BLOCKS]",
            "[DEFINITIONS]\nRequiredExtensions OF_ANOTHER_LAB\n[BLOCKS]",
            "requires the extension OF_AN",
        ),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_with_the_place(old, new, cause):
    with pytest.raises(ValueError, match=f"^a.seq .*{cause}"):
        parse_pulseq("a.seq", SMALL.replace(old, new).encode())


def test_a_file_cut_anywhere_is_refused():
    for length in range(len(SMALL) - 1):
        with pytest.raises(ValueError, match=r"^a\.seq "):
            parse_pulseq("a.seq", SMALL[:length].encode())


EARLY = """[VERSION]
major 1
minor 3
revision 1post1

[BLOCKS]
1 1 0 0 0 0 0 0
2 0 1 0 0 1 0 0
3 2 0 2 0 0 1 0
4 0 0 0 0 0 0 1

[RF]
1 250 1 2 100 -40 0.5

[GRADIENTS]
2 1000 3 20

[TRAP]
1 2000 100 1000 100 0

[ADC]
1 3 2500 60 0 0

[DELAYS]
1 3500000
2 10

[EXTENSIONS]
1 1 1 0

extension TRIGGERS 1
1 2 1 20 300

[SHAPES]

shape_id 1
num_samples 1030
1
0
0
997
-1
0
0
27

shape_id 2
num_samples 1030
0
0
1028

shape_id 3
num_samples 3
0.25
0.75
-0.5
"""


def test_a_file_of_1_3_has_blocks_as_long_as_their_longest_event_and_packs_every_shape():
    blocks = parse_pulseq("a.seq", EARLY.encode()).blocks
    assert [block.duration for block in blocks] == pytest.approx([3.5, 1200e-6, 70e-6, 320e-6])
    rf = blocks[1].rf
    assert (rf.delay, rf.centre, rf.envelope.duration) == pytest.approx((1e-4, 5e-4, 1e-3))
    assert (rf.amplitude * rf.envelope.samples.sum(), rf.frequency, rf.phase) == (250_000, -40, 0.5)
    assert blocks[2].moment[0] == pytest.approx(1000 * (0.25 + 1 + 0.5) * 1e-5)


def test_a_file_of_1_2_has_no_column_of_extensions():
    head, _, rest = EARLY.replace("minor 3", "minor 2").partition("[BLOCKS]")
    text = f"{head}[BLOCKS]\n1 0 1 0 0 0 0\n2 1 0 0 0 0 0\n{rest[rest.index('[RF]') :]}"
    blocks = parse_pulseq("a.seq", text.encode()).blocks
    assert [block.duration for block in blocks] == pytest.approx([1130e-6, 3.5])


@pytest.mark.parametrize(
    ("count", "packed", "microseconds", "area"),
    [
        (10, "25 50 50 7", 500, 50 * 5.5),
        (10, "50 50 8", 500, 50 * 5.5),
        (10, "1.25 2.5 2.5 7", 25, 2.5 * 5.5),
        (2, "125 375", 500, 250 * 1.5),
        (2, "0 500", 500, 500 * 0.75),
        (3, "0 100 500", 500, 100 * 0.5 + 400 * 5 / 6),
    ],
)
def test_a_regular_time_shape_holds_each_sample_and_any_other_has_corners(count, packed, microseconds, area):
    rising = " ".join(map(str, np.arange(1, count + 1) / count))
    shapes = enumerate([rising, "0 " * count, packed], start=1)
    text = SMALL.replace("1 250 1 2 0", "1 250 1 2 3").partition("[SHAPES]")[0] + "[SHAPES]\n"
    text += "".join(f"shape_id {number}\nnum_samples {count}\n{values}\n" for number, values in shapes)
    envelope = parse_pulseq("a.seq", text.encode()).blocks[0].rf.envelope
    assert (1e6 * envelope.duration, envelope.samples.sum()) == pytest.approx((microseconds, area), rel=5e-3)


def test_the_reported_pulse_in_ten_samples(reference_dir):
    data = (reference_dir / "cases/faults/second/dwell_rect10.seq").read_bytes()
    rf = parse_pulseq("a.seq", data).blocks[0].rf
    assert (rf.envelope.duration, 360e-6 * rf.amplitude * rf.envelope.samples.sum()) == pytest.approx(
        (5e-4, 90)
    )
