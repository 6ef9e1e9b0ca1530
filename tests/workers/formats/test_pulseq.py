import numpy as np
import pypulseq as pp
import pytest

from spinsmith_workers.formats.pulseq import read_pulseq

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
    sinc, hard, readout, trigger, output = read_pulseq("a.seq", data.replace(b"\n", b"\r\n")).blocks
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
    assert read_pulseq("a.seq", SMALL.encode()).blocks[1].moment == pytest.approx([0, 0.9, 0], abs=1e-7)


def test_an_oversampled_gradient_has_two_samples_a_step():
    text = SMALL.replace("[TRAP]\n1 1000 100 800 100 0", "[GRADIENTS]\n1 1000 0 0 3 -1 0")
    gradient = (
        read_pulseq("a.seq", (text + "\nshape_id 3\nnum_samples 3\n.5\n1\n.5\n").encode())
        .blocks[1]
        .gradients[0]
    )
    assert gradient.times == pytest.approx(np.arange(5) * 5e-6)
    assert gradient.area == pytest.approx(1000 * 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[VERSION]", "", "has no .VERSION"),
        ("minor 5", "minor 3", "version 1.3.1.*write it again"),
        ("2 100 0 1 0 0 1 1", "2 100 0 1 0 0 9 1", "block 2 names ADC event 9"),
        ("2 100 0 1 0 0 1 1", "2 50 0 1 0 0 1 1", "block 2 is shorter than its events"),
        ("1 250 1 2", "1 nan 1 2", "in RF should be 11 numbers"),
        ("0\n0\n98\n", "0\n0\n", "shape 2 does not unpack"),
        ("num_samples 100\n0\n0\n98", "num_samples 9000000000\n0\n0\n8999999998", "give 1 to 1,000,000"),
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
        read_pulseq("a.seq", SMALL.replace(old, new).encode())


def test_a_file_cut_anywhere_is_refused():
    for length in range(len(SMALL) - 1):
        with pytest.raises(ValueError, match=r"^a\.seq "):
            read_pulseq("a.seq", SMALL[:length].encode())
