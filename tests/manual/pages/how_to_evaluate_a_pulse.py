import numpy as np
import pypulseq
import pytest

from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"pulse-sensitivity.png": "mine/sensitivity.png"}


def prepare(folder):
    """A CPMG train of three echoes, from windowed sincs."""
    system = pypulseq.Opts(max_grad=38, grad_unit="mT/m", max_slew=140, slew_unit="T/m/s")
    sinc = {"duration": 2e-3, "dwell": 1e-5, "apodization": 0.46, "return_gz": True, "system": system}
    first = pypulseq.make_sinc_pulse(np.pi / 2, slice_thickness=5e-3, use="excitation", **sinc)
    second = pypulseq.make_sinc_pulse(
        2.4, slice_thickness=6e-3, phase_offset=np.pi / 2, use="refocusing", **sinc
    )
    crusher = pypulseq.make_trapezoid("x", area=1500, duration=2e-3, system=system)
    sequence = pypulseq.Sequence(system)
    sequence.add_block(*first[:2])
    sequence.add_block(first[2], crusher)
    for _ in range(3):
        sequence.add_block(*second[:2])
        sequence.add_block(crusher)
        sequence.add_block(pypulseq.make_delay(pypulseq.calc_duration(first[1])))
        sequence.add_block(crusher)
    sequence.write(str(folder / "my.seq"))


def check(folder):
    mine, hard, train = (metrics_of(folder / name) for name in ("mine", "hard", "train"))
    assert [mine["flip_deg"], mine["nominal_thickness_mm"]] == pytest.approx([90, 5], rel=0.02)
    assert (hard["selective"], round(hard["flip_deg"])) == (False, 90)
    assert train["echoes"] == 3
    assert train["last_echo"] > 0.5
