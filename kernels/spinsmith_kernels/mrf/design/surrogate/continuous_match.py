"""Matching with no grid: each voxel climbs a bicubic spline of its inner products, so the match has a gradient.

`table` (T2 coefficients, T1 coefficients, n) holds the spline's coefficients of the folded atoms, and `voxels`
(voxels, 2, n) the real and imaginary responses; n is a multiple of the vector width. Places count in nodes.
"""

import numpy as np

from spinsmith_kernels.base.arrays import Float32Array, FloatArray, IntArray
from spinsmith_kernels.base.jit import lean_kernel
from spinsmith_kernels.base.narrow import WIDTH, load, splat
from spinsmith_kernels.base.simd import fma, store, total

PLACE, HEIGHT = slice(0, 2), 2
"""Columns of a peak: its place along T1 and T2, and the squared inner product there. The rest serve the adjoint."""
_INVERSE, _PRODUCT, _COLUMNS = 3, 6, 12
_MAX_STEPS, _CONVERGED = 60, 2e-3  # In nodes. Newton's last step then leaves an error of its square.
# Curvature is never taken to be less than this share of the height, so a flat peak has a finite gradient.
_LEAST_CURVATURE = 1e-6

Four = tuple[float, float, float, float]


@lean_kernel
def _splines(x: float) -> tuple[Four, Four, Four]:
    """The four uniform cubic B-splines at `x` in a cell, their slopes and their curvatures."""
    y = 1 - x
    values = y * y * y / 6, 2 / 3 - x * x * (1 - x / 2), 2 / 3 - y * y * (1 - y / 2), x * x * x / 6
    return values, (-y * y / 2, x * (1.5 * x - 2), y * (2 - 1.5 * y), x * x / 2), (y, 3 * x - 2, 3 * y - 2, x)


@lean_kernel
def _cell(place: float, coefficients: int) -> tuple[int, float]:
    cell = min(max(int(place), 0), coefficients - 4)
    return cell, place - cell


@lean_kernel
def _four_products(
    table: Float32Array, first: int, voxels: Float32Array, voxel: int, products: FloatArray
) -> None:
    n = voxels.shape[2]
    r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = splat(0.0)
    for k in range(0, n, WIDTH):
        real, imag, at = load(voxels, 2 * voxel * n + k), load(voxels, (2 * voxel + 1) * n + k), first * n + k
        a, b, c, d = load(table, at), load(table, at + n), load(table, at + 2 * n), load(table, at + 3 * n)
        r0, r1, r2, r3 = fma(a, real, r0), fma(b, real, r1), fma(c, real, r2), fma(d, real, r3)
        i0, i1, i2, i3 = fma(a, imag, i0), fma(b, imag, i1), fma(c, imag, i2), fma(d, imag, i3)
    products[first, 0], products[first, 1] = total(r0), total(i0)
    products[first + 1, 0], products[first + 1, 1] = total(r1), total(i1)
    products[first + 2, 0], products[first + 2, 1] = total(r2), total(i2)
    products[first + 3, 0], products[first + 3, 1] = total(r3), total(i3)


@lean_kernel
def _weigh(weights: Four, products: FloatArray, first: int, part: int) -> float:
    near = weights[0] * products[first, part] + weights[1] * products[first + 1, part]
    return float(near + weights[2] * products[first + 2, part] + weights[3] * products[first + 3, part])


@lean_kernel
def _inverse(
    a: float, b: float, c: float, least: float, free_u: bool, free_v: bool
) -> tuple[float, float, float]:
    """Invert [[a, b], [b, c]] over the free directions, shifted if need be to have no eigenvalue below `least`."""
    if not (free_u and free_v):
        return (1 / max(a, least) if free_u else 0.0), 0.0, (1 / max(c, least) if free_v else 0.0)
    shift = max(least - (a + c) / 2 + np.sqrt((a - c) ** 2 / 4 + b * b), 0.0)
    scale = 1 / ((a + shift) * (c + shift) - b * b)
    return (c + shift) * scale, -b * scale, (a + shift) * scale


def climb(table: Float32Array, voxels: Float32Array, starts: FloatArray, limits: FloatArray) -> FloatArray:
    """Each voxel's nearest peak, by Newton's method from `starts` (voxels, 2) within `limits` (low, high)."""
    peaks, coefficients = np.zeros((len(voxels), _COLUMNS)), table.shape[0] * table.shape[1]
    _climb(table, voxels, starts, limits, np.empty((coefficients, 2)), np.full(coefficients, -1), peaks)
    return peaks


@lean_kernel
def _climb(
    table: Float32Array,
    voxels: Float32Array,
    starts: FloatArray,
    limits: FloatArray,
    products: FloatArray,
    known: IntArray,
    peaks: FloatArray,
) -> None:
    rows, columns, _ = table.shape
    for voxel in range(len(voxels)):
        u, v = starts[voxel, 0], starts[voxel, 1]
        last_u, last_v, last_height, reach = u, v, 0.0, 1.5
        for _ in range(_MAX_STEPS):
            (column, x), (row, y) = _cell(u, columns), _cell(v, rows)
            (wx, dx, cx), (wy, dy, cy) = _splines(x), _splines(y)
            for j in range(4):
                first = (row + j) * columns + column
                if min(known[first], known[first + 1], known[first + 2], known[first + 3]) < voxel:
                    _four_products(table, first, voxels, voxel, products)
                    for i in range(4):
                        known[first + i] = voxel
            height = gu = gv = huu = huv = hvv = 0.0
            for part in range(2):
                s = su = sv = suu = suv = svv = 0.0
                for j in range(4):
                    first = (row + j) * columns + column
                    value, slope = _weigh(wx, products, first, part), _weigh(dx, products, first, part)
                    s, sv, svv = s + wy[j] * value, sv + dy[j] * value, svv + cy[j] * value
                    su, suv = su + wy[j] * slope, suv + dy[j] * slope
                    suu += wy[j] * _weigh(cx, products, first, part)
                # The gradient and Hessian of half the height.
                height, gu, gv = height + s * s, gu + s * su, gv + s * sv
                huu, huv, hvv = huu + su * su + s * suu, huv + su * sv + s * suv, hvv + sv * sv + s * svv
                at = _PRODUCT + 3 * part
                peaks[voxel, at], peaks[voxel, at + 1], peaks[voxel, at + 2] = s, su, sv
            if height < last_height * (1 - 1e-9):
                u, v, reach = (u + last_u) / 2, (v + last_v) / 2, reach / 2
                continue
            free_u = not ((u <= limits[0, 0] and gu < 0) or (u >= limits[1, 0] and gu > 0))
            free_v = not ((v <= limits[0, 1] and gv < 0) or (v >= limits[1, 1] and gv > 0))
            least = _LEAST_CURVATURE * height + 1e-30
            a, b, c = _inverse(-huu, -huv, -hvv, least, free_u, free_v)
            du, dv = a * gu + b * gv, b * gu + c * gv
            out_u = (u <= limits[0, 0] and du < 0) or (u >= limits[1, 0] and du > 0)
            out_v = (v <= limits[0, 1] and dv < 0) or (v >= limits[1, 1] and dv > 0)
            if out_u or out_v:
                a, b, c = _inverse(-huu, -huv, -hvv, least, out_v, not out_v)
                du, dv = a * gu, c * gv
            size = max(abs(du), abs(dv))
            shrink = min(1.0, reach / (size + 1e-30))
            last_u, last_v, last_height = u, v, height
            u = min(max(u + shrink * du, limits[0, 0]), limits[1, 0])
            v = min(max(v + shrink * dv, limits[0, 1]), limits[1, 1])
            peaks[voxel, 0], peaks[voxel, 1], peaks[voxel, HEIGHT] = u, v, height
            peaks[voxel, _INVERSE], peaks[voxel, _INVERSE + 1], peaks[voxel, _INVERSE + 2] = a, b, c
            if size * shrink < _CONVERGED:
                break


def climb_adjoint(
    table: Float32Array,
    voxels: Float32Array,
    peaks: FloatArray,
    grad_place: FloatArray,
    grad_height: FloatArray,
) -> Float32Array:
    """A cost's derivative by the table, from those by the peaks. A peak moves so that its slope stays zero."""
    gradient = np.zeros_like(table)
    _climb_adjoint(voxels, peaks, grad_place, grad_height, gradient)
    return gradient


@lean_kernel
def _climb_adjoint(
    voxels: Float32Array,
    peaks: FloatArray,
    grad_place: FloatArray,
    grad_height: FloatArray,
    gradient: Float32Array,
) -> None:
    rows, columns, n = gradient.shape
    for voxel in range(len(voxels)):
        a, b, c = peaks[voxel, _INVERSE], peaks[voxel, _INVERSE + 1], peaks[voxel, _INVERSE + 2]
        pull_u = a * grad_place[voxel, 0] + b * grad_place[voxel, 1]
        pull_v = b * grad_place[voxel, 0] + c * grad_place[voxel, 1]
        real, imag, lift = peaks[voxel, _PRODUCT], peaks[voxel, _PRODUCT + 3], 2 * grad_height[voxel]
        moved_real = pull_u * peaks[voxel, _PRODUCT + 1] + pull_v * peaks[voxel, _PRODUCT + 2] + lift * real
        moved_imag = pull_u * peaks[voxel, _PRODUCT + 4] + pull_v * peaks[voxel, _PRODUCT + 5] + lift * imag
        (column, x), (row, y) = _cell(peaks[voxel, 0], columns), _cell(peaks[voxel, 1], rows)
        (wx, dx, _), (wy, dy, _) = _splines(x), _splines(y)
        for j in range(4):
            for i in range(4):
                value, slope = wx[i] * wy[j], pull_u * dx[i] * wy[j] + pull_v * wx[i] * dy[j]
                grad_real = splat(value * moved_real + slope * real)
                grad_imag = splat(value * moved_imag + slope * imag)
                at = ((row + j) * columns + column + i) * n
                for k in range(0, n, WIDTH):
                    summed = fma(grad_real, load(voxels, 2 * voxel * n + k), load(gradient, at + k))
                    store(gradient, at + k, fma(grad_imag, load(voxels, (2 * voxel + 1) * n + k), summed))
