"""Flip angles by the Bloch equation: of any waveforms, and by a short cut for a train of equal subpulses."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.jit import kernel
from spinsmith_kernels.pulse.bloch.engine import Spins, flip_angles
from spinsmith_kernels.pulse.waveform import Waveform


def simulate_flip_angles(
    rf: ComplexArray,
    gradient: FloatArray,
    dt: float,
    b1: ComplexArray,
    position: FloatArray,
    offset: FloatArray,
) -> FloatArray:
    """The angle in radians between each spin and the z axis after a pulse, by exact rotations.

    During sample t, of `dt` seconds, a spin sees `Bx + i By = b1 @ rf[t]` and `gamma Bz = gamma gradient[t] @
    position + 2 pi offset`. `rf` is (samples, channels) in tesla and `gradient` (samples, 3) in T/m; `b1` is
    (spins, channels) with no unit, `position` (spins, 3) in metres and `offset` (spins,) in hertz.
    """
    spins = len(b1)
    wanted = (len(rf), 3), (spins, rf.shape[1]), (spins, 3), (spins,)
    if (shapes := (gradient.shape, b1.shape, position.shape, offset.shape)) != wanted:
        raise ValueError(f"gradient, b1, position and offset have the shapes {shapes}, not {wanted}")
    return flip_angles(Waveform(rf, gradient, dt), Spins(b1, position, offset))


@kernel
def flip_error(
    drives: ComplexArray, phases: FloatArray, pieces: ComplexArray, target: FloatArray, weight: FloatArray
) -> float:
    """`sum(weight * (flip - target)^2)` after a train of subpulses; overwrites the first two with gradients.

    In the frame that precesses with spin s, piece j of subpulse n tips it about the transverse axis and by
    the angle of `drives[s, n] * exp(i phases[s, n]) * pieces[s, j]`. The flip answers a small rotation by its
    component along one unit vector, so the adjoint is that vector, rotated back through the train.
    """
    subpulses, count = drives.shape[1], pieces.shape[1]
    axes, rotations = np.empty((subpulses, count), np.complex128), np.empty((subpulses, count), np.complex128)
    sizes, strengths = np.empty(count), np.empty(subpulses)
    cost = 0.0
    for s in range(len(drives)):
        for j in range(count):
            sizes[j] = np.sqrt(pieces[s, j].real ** 2 + pieces[s, j].imag ** 2 + 1e-200)
        m, mz = 0j, 1.0
        for n in range(subpulses):
            drive = drives[s, n] + 1e-100
            strengths[n] = np.sqrt(drive.real**2 + drive.imag**2)
            drives[s, n] = drive * (1 / strengths[n])
            axis = drives[s, n] * complex(np.cos(phases[s, n]), np.sin(phases[s, n]))
            for j in range(count):
                angle = strengths[n] * sizes[j]
                axes[n, j] = axis * (pieces[s, j] + 1e-100) * (1 / sizes[j])
                rotations[n, j] = complex(np.cos(angle), np.sin(angle))
                m *= axes[n, j].conjugate()
                rotated = complex(m.imag, mz) * rotations[n, j]
                m, mz = complex(m.real, rotated.real) * axes[n, j], rotated.imag
        across = np.sqrt(m.real**2 + m.imag**2 + 1e-300)
        error = np.arctan2(across, mz) - target[s]
        cost += weight[s] * error**2
        u, uz = 1j * m * (2 * weight[s] * error / across), 0.0
        for n in range(subpulses - 1, -1, -1):
            grad_strength = grad_phase = 0.0
            for j in range(count - 1, -1, -1):
                u *= axes[n, j].conjugate()
                grad_strength += u.real * sizes[j]
                grad_phase += rotations[n, j].imag * u.imag + (1 - rotations[n, j].real) * uz
                rotated = complex(u.imag, uz) * rotations[n, j].conjugate()
                u, uz = complex(u.real, rotated.real) * axes[n, j], rotated.imag
            drives[s, n] *= complex(grad_strength, grad_phase / strengths[n])
            phases[s, n] = grad_phase
    return cost
