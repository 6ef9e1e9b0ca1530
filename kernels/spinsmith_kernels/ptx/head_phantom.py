"""A simulated head in an 8-channel coil at 7 T. It serves examples and tests, and no safety assessment.

Each element is a short axial current whose wave travels through a uniform lossy medium, which is enough to
give the bright centre and dark rim of a real head.
"""

from dataclasses import dataclass

import numpy as np

from spinsmith_kernels.base.arrays import BoolArray, ComplexArray, FloatArray

FIELD_OF_VIEW = 0.22
_SLAB = 0.1
_HALF_AXES = np.array([0.087, 0.0715, 0.07])
_COIL_RADIUS = 0.15
_WAVENUMBER = 27.0 - 8.0j
"""In rad/m: a wavelength of 23 cm, between that of tissue and of air at 7 T, with a decay length of 12 cm."""


@dataclass(frozen=True, eq=False)
class Head:
    """Maps on a grid of (size, size, slices), whose `voxel_size` is in metres.

    `b1` has its channels last and no unit: in the circular mode at unit amplitude it is 1 at the centre.
    `b0` is in hertz. `local_sar` (points, channels, channels) and `global_sar` (channels, channels) are in
    arbitrary units, in which that drive has a global SAR of 1.
    """

    b1: ComplexArray
    mask: BoolArray
    b0: FloatArray
    voxel_size: FloatArray
    local_sar: ComplexArray
    global_sar: ComplexArray


def simulated_head(size: int = 48, slices: int = 1, subject: int = 0, channels: int = 8) -> Head:
    """A head in a coil. Subjects other than 0 differ in size, place and tissue by a few per cent."""
    change = np.random.default_rng(subject).uniform(-1, 1, 6) * (subject > 0)
    half_axes, centre = _HALF_AXES * (1 + 0.08 * change[:3]), np.r_[0.008 * change[3:5], 0]
    wavenumber = _WAVENUMBER * (1 + 0.05 * change[5])
    shape = np.array([size, size, slices])
    voxel_size = np.array([FIELD_OF_VIEW, FIELD_OF_VIEW, _SLAB]) / shape
    position = (np.moveaxis(np.indices((size, size, slices)), 0, -1) - shape // 2) * voxel_size
    within = (position - centre) / half_axes
    mask = np.sum(within**2, axis=-1) <= 1

    at_centre = element_fields(np.zeros((1, 3)), channels, wavenumber)[0][0]
    b1 = np.zeros((*mask.shape, channels), complex)
    b1[mask] = element_fields(position[mask], channels, wavenumber)[0] / np.abs(at_centre).sum()
    # The air of the sinuses shifts the field in the front of the brain.
    sinus = np.exp(-np.sum((within - [-0.75, 0, -0.3]) ** 2, axis=-1) / 0.2)
    b0 = mask * (220 * sinus + 25 * (within[..., 1] ** 2 - within[..., 0] ** 2))

    ring = np.exp(2j * np.pi * np.arange(16) / 16)
    rings = [(radius * ring, height) for radius, height in [(0.95, 0), (0.8, 0.5), (0.8, -0.5), (0.4, 0)]]
    points = np.concatenate([np.c_[at.real, at.imag, np.full(len(at), height)] for at, height in rings])
    electric = element_fields(centre + points * half_axes, channels, wavenumber)[1]
    local = electric.conj()[:, :, None] * electric[:, None, :]
    whole, circular = local.mean(axis=0), np.exp(-1j * np.angle(at_centre))
    unit = np.vdot(circular, whole @ circular).real
    return Head(b1, mask, b0, voxel_size, (local + 0.1 * whole) / unit, whole / unit)


def element_fields(
    position: FloatArray, channels: int, wavenumber: complex = _WAVENUMBER
) -> tuple[ComplexArray, ComplexArray]:
    """B1+ and the electric field, each (points, channels), up to a factor."""
    elements = _COIL_RADIUS * np.exp(2j * np.pi * np.arange(channels) / channels)
    across = position[:, :1] + 1j * position[:, 1:2] - elements
    along = position[:, 2:] - 0.03 * (-1) ** np.arange(channels)
    distance = np.hypot(np.abs(across), along)
    wave = np.asarray(np.exp(-1j * wavenumber * distance) / distance, complex)
    return wave * (1 + 1j * wavenumber * distance) * across / distance**2, wave
