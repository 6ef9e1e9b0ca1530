"""A small stack of spirals with one partition for each pulse. PyPulseq writes it, and Bloch spins play it."""

import functools
import tempfile
from pathlib import Path

import finufft
import numpy as np
import pypulseq as pp

from spinsmith_kernels.mrf.recon.simulation import complex_noise
from tests.workers.kinds.mrf import naive_scanner

MATRIX, VIEW = (20, 20, 10), np.array([0.2, 0.2, 0.05])
PULSES, GROUPS, SLAB = 90, 12, 0.04
SYSTEM = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=300, slew_unit="T/m/s")
X, Y, Z = np.meshgrid(*(np.arange(n) - n // 2 for n in MATRIX), indexing="ij")
LABELS = np.where(np.hypot(X - 1, Y) < 7.5, 1 + (X + Y > 2), 0)
T1_MS, T2_MS = np.array([[0, 700, 1300], [0, 40, 90]])[:, LABELS]
SPEC = {
    "kind": "mrf-reconstruction",
    "pulseq": {"file": "stack.seq"},
    "kspace": {"file": "kspace.npy"},
    "bound_pool": {"fraction": 0},
}


def stack(encodes=True, groups=GROUPS, centre_m=0.0):
    sequence, partition, share = pp.Sequence(SYSTEM), VIEW[2] / MATRIX[2], np.linspace(0, 1, 241)
    arm = np.diff(share**1.3 * np.exp(8j * np.pi * share**1.3)) * MATRIX[0] / 2 / VIEW[0] / 1e-5
    arm = np.r_[arm, arm[-1] * np.linspace(1, 0, 21)[1:]]
    trapezoid = functools.partial(pp.make_trapezoid, system=SYSTEM)
    for group in range(groups):
        sequence.add_block(pp.make_block_pulse(np.pi, duration=1e-3, use="inversion"))
        sequence.add_block(trapezoid("z", area=21 / partition))
        for pulse in range(PULSES):
            count, flip = group * PULSES + pulse, np.radians(10 + 55 * np.sin(np.pi * pulse / 45) ** 2)
            rf, select, rephase = pp.make_sinc_pulse(
                flip,
                duration=1e-3,
                slice_thickness=SLAB,
                time_bw_product=4,
                apodization=0.5,
                system=SYSTEM,
                use="excitation",
                return_gz=True,
            )
            rf.freq_offset = select.amplitude * centre_m
            turned = arm * np.exp(2.39996j * count)
            plane = {"x": turned.real, "y": turned.imag} if encodes else {}
            kz = encodes * ((3 * pulse + 7 * group + pulse // 10) % MATRIX[2] - MATRIX[2] // 2) / VIEW[2]
            sequence.add_block(rf, select)
            sequence.add_block(trapezoid("z", area=rephase.area + kz, duration=6e-4))
            readout = [pp.make_arbitrary_grad(a, g, first=0, last=0, system=SYSTEM) for a, g in plane.items()]
            sequence.add_block(*readout, pp.make_adc(240, dwell=1e-5), pp.make_delay(2.6e-3))
            back = [trapezoid(a, area=-g.sum() * 1e-5, duration=2e-3) for a, g in plane.items()]
            sequence.add_block(*back, trapezoid("z", area=8 / partition - kz + rephase.area, duration=2e-3))
            sequence.add_block(pp.make_delay(8e-3))
        sequence.add_block(pp.make_delay(1.5))
    sequence.set_definition("FOV", VIEW.tolist())
    return sequence


def text_of(sequence):
    with tempfile.TemporaryDirectory() as folder:
        sequence.write(str(path := Path(folder) / "stack.seq"), create_signature=False)
        return path.read_bytes()


@functools.cache
def signals(plane):
    """(tissues, readouts) in a plane so many partitions from the middle of the slab."""
    places = naive_scanner.through_slice(VIEW[2] / MATRIX[2] / 3, 211, plane * VIEW[2] / MATRIX[2])
    played = naive_scanner.play(stack(False, groups=3), [0.7, 1.3], [0.04, 0.09], places)
    return np.hstack([played, *[played[:, -PULSES:]] * (GROUPS - 3)])  # The third group has settled.


@functools.cache
def kspace():
    """(readouts, coils, samples), by FINUFFT along PyPulseq's trajectory."""
    k = np.ascontiguousarray(stack().calculate_kspace()[0] * (2 * np.pi * VIEW / MATRIX)[:, None])
    coils = [
        np.exp(-((X - a) ** 2 + (Y - b) ** 2 + (Z - c) ** 2) / 300 + 0.05j * a * Y / 9)
        for a, b, c in ((9, 0, 4), (-5, 8, -4), (-5, -8, 0))
    ]
    data = np.zeros((GROUPS * PULSES, len(coils), 240), complex)
    for plane in Z[0, 0]:
        for label, signal in enumerate(signals(abs(plane)), 1):
            seen = np.array(coils) * (label == LABELS) * (plane == Z)
            samples = finufft.nufft3d2(*k, seen, nthreads=1).reshape(len(coils), -1, 240)
            data += signal[:, None, None] * samples.swapaxes(0, 1)
    return (data + complex_noise(data.shape, 0.02, np.random.default_rng(0))).astype(np.complex64)


@functools.cache
def pulseq():
    return text_of(stack())


def write(folder):
    """The files that `SPEC` names."""
    (folder / "stack.seq").write_bytes(pulseq())
    np.save(folder / "kspace.npy", kspace())


def medians(values, truth, plane):
    """Each tissue's, over its true value."""
    return [
        np.median(values[inside] / truth[inside])
        for inside in ((label == LABELS) & (plane == Z) for label in (1, 2))
    ]
