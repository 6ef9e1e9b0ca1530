"""The Bloch equation `dM/dt = gamma M x B` for many transmit channels, with no relaxation."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.base.jit import kernel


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
    # Samples that turn about one axis add up to one rotation.
    same_axis = (rf[1:] == rf[:-1]).all(1) & ((gradient[1:] == gradient[:-1]).all(1) | ~rf[1:].any(1))
    firsts = np.flatnonzero(np.r_[True, ~same_axis])
    return _rotate(
        np.asarray(np.add.reduceat(rf, firsts) * (GAMMA_RAD_PER_S_T * dt), complex),
        np.add.reduceat(gradient, firsts) * (GAMMA_RAD_PER_S_T * dt),
        np.diff(firsts, append=len(rf)) * (2 * np.pi * dt),
        np.ascontiguousarray(b1, complex),
        np.ascontiguousarray(position, float),
        np.ascontiguousarray(offset, float),
    )


@kernel
def _rotate(
    tips: ComplexArray,
    gradient_moments: FloatArray,
    times: FloatArray,
    b1: ComplexArray,
    position: FloatArray,
    offset: FloatArray,
) -> FloatArray:
    flips = np.empty(len(b1))
    for spin in range(len(b1)):
        a, b = 1 + 0j, 0j
        for step in range(len(tips)):
            tip, rotation = 0j, times[step] * offset[spin]
            for c in range(b1.shape[1]):
                tip += b1[spin, c] * tips[step, c]
            for axis in range(3):
                rotation += gradient_moments[step, axis] * position[spin, axis]
            angle = np.sqrt(tip.real**2 + tip.imag**2 + rotation**2 + 1e-300)
            scale = np.sin(angle / 2) / angle
            alpha, beta = complex(np.cos(angle / 2), rotation * scale), 1j * tip * scale
            a, b = alpha * a - beta.conjugate() * b, beta * a + alpha.conjugate() * b
        flips[spin] = 2 * np.arctan2(abs(b), abs(a))
    return flips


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
