"""Protocols for tests, and the naive Bloch simulation of a timeline."""

import numpy as np
from scipy.spatial.transform import Rotation

from spinsmith_kernels.hardware.scanner import Hardware
from spinsmith_kernels.mrf.scan.blocks import Blocks, Excitation
from spinsmith_kernels.mrf.scan.protocol import Preparation, ScanProtocol
from spinsmith_kernels.mrf.scan.timeline import RESET, SAMPLE

HARDWARE = Hardware(gradient_raster=2e-5, rf_raster=2e-5)
SINC = Blocks(HARDWARE, Excitation(), 4)
IDEAL = Blocks(HARDWARE, Excitation(duration=0), 4)


def ideal(initial_mz=-0.95, **settings):
    return ScanProtocol(IDEAL, (Preparation("inversion", efficiency=-initial_mz),), **settings)


def naive_signals(timeline, tissues, spins=300, reach=1.5):
    """One rotation matrix for each RF sample and spin, with relaxation after each."""
    depth = np.linspace(-reach, reach, spins) * timeline.voxel[2]
    weight = np.clip((reach - np.abs(depth / timeline.voxel[2])) / 0.5, 0, 1)
    weight = (3 * weight**2 - 2 * weight**3) * 2 * reach / (spins - 1)
    t1, t2, b1, signals = tissues.t1[:, None], tissues.t2[:, None], tissues.b1[0], []
    m = np.zeros((3, len(tissues), spins))
    m[2] = 1

    def relaxed(m, time):
        return np.array([*m[:2] * np.exp(-time / t2), 1 + (m[2] - 1) * np.exp(-time / t1)])

    def turned(m, rf, moment):
        axes = np.column_stack([np.full(spins, rf.real), np.full(spins, rf.imag), moment * depth])
        return np.einsum("sij,jts->its", Rotation.from_rotvec(-2 * np.pi * axes).as_matrix(), m)

    columns = timeline.wait, timeline.moment[:, 2], timeline.action, timeline.amplitude, timeline.phase
    for wait, moment, action, amplitude, phase in zip(*columns, strict=True):
        m = relaxed(turned(m, 0j, moment), wait)
        if action == SAMPLE:
            signals.append((m[0] + 1j * m[1]) @ weight * np.exp(-1j * phase) / 1j)
        elif action == RESET:
            m = m * np.array([0, 0, amplitude])[:, None, None]
        elif action >= 0:
            shape = timeline.shapes[action]
            for rf, gradient in zip(shape.samples_hz, shape.gradient_hz_per_m[:, 2], strict=True):
                rf = b1 * amplitude * np.exp(1j * phase) * rf
                m = relaxed(
                    turned(relaxed(m, shape.dt / 2), rf * shape.dt, gradient * shape.dt), shape.dt / 2
                )
    return np.array(signals).T
