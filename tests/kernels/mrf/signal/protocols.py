"""Protocols for tests, and the naive Bloch simulation of a timeline."""

import functools

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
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


def two_pools(tissue):
    """The Bloch-McConnell matrix, with the free pool's own rate found by search from the observed T1."""
    out, back = (
        tissue.exchange_rate * tissue.bound_fraction,
        tissue.exchange_rate * (1 - tissue.bound_fraction),
    )

    def matrix(free):
        return np.array([[-free - out, back], [out, -1 / tissue.bound_t1 - back]])

    if not out:
        return matrix(1 / tissue.t1)
    return matrix(brentq(lambda free: np.linalg.eigvals(matrix(free)).real.max() + 1 / tissue.t1, -5, 20))


def naive_signals(timeline, tissues, spins=300, reach=1.5):
    """One rotation matrix for each RF sample and spin, with relaxation after each."""
    depth = np.linspace(-reach, reach, spins) * timeline.voxel[2]
    weight = np.clip((reach - np.abs(depth / timeline.voxel[2])) / 0.5, 0, 1)
    weight = (3 * weight**2 - 2 * weight**3) * 2 * reach / (spins - 1)
    t2, b1, signals = tissues.t2[:, None], tissues.b1[0], []
    m, rates = np.zeros((4, len(tissues), spins)), [two_pools(tissues[at]) for at in range(len(tissues))]
    rest = np.array([1 + 0 * t2, (tissues.bound_fraction / (1 - tissues.bound_fraction))[:, None]])
    m[2:] = rest
    recovery = functools.cache(lambda time: expm(time * np.array(rates)))

    def relaxed(m, time):
        return np.array(
            [*m[:2] * np.exp(-time / t2), *rest + np.einsum("tij,jts->its", recovery(time), m[2:] - rest)]
        )

    def turned(m, rf, moment):
        axes = np.column_stack([np.full(spins, rf.real), np.full(spins, rf.imag), moment * depth])
        return np.array(
            [*np.einsum("sij,jts->its", Rotation.from_rotvec(-2 * np.pi * axes).as_matrix(), m[:3]), m[3]]
        )

    columns = timeline.wait, timeline.moment[:, 2], timeline.action, timeline.amplitude, timeline.phase
    for wait, moment, action, amplitude, phase in zip(*columns, strict=True):
        m = relaxed(turned(m, 0j, moment), wait)
        if action == SAMPLE:
            signals.append((m[0] + 1j * m[1]) @ weight * np.exp(-1j * phase) / 1j)
        elif action == RESET:
            m = m * np.array([0, 0, amplitude, 0])[:, None, None]
        elif action >= 0:
            shape = timeline.shapes[action]
            for rf, gradient in zip(shape.samples_hz, shape.gradient_hz_per_m[:, 2], strict=True):
                rf = b1 * amplitude * np.exp(1j * phase) * rf
                m[3] *= np.exp(-np.pi * tissues.lineshape * abs(2 * np.pi * rf) ** 2 * shape.dt)[:, None]
                m = relaxed(
                    turned(relaxed(m, shape.dt / 2), rf * shape.dt, gradient * shape.dt), shape.dt / 2
                )
    return np.array(signals).T
