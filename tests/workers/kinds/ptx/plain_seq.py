"""A reader and a player of Pulseq 1.5 text, written from the specification. They use nothing of the product's."""

import hashlib
from dataclasses import dataclass

import numpy as np


@dataclass
class Shot:
    """A block with RF: hertz as (samples, channels), and Hz/m as (samples, 3), at the middle of each RF sample."""

    rf: np.ndarray
    gradient: np.ndarray
    dt: float
    frequency: float
    period: float
    moment_after_centre: np.ndarray


def sections_of(content):
    body, _, signature = content.partition(b"\n[SIGNATURE]")
    assert signature.split()[-1].decode() == hashlib.md5(body).hexdigest()
    sections, rows = {}, None
    for line in body.decode().splitlines():
        if line.startswith(("[", "extension ")):
            rows = sections[line.strip("[]")] = []
        elif line.strip() and not line.startswith("#"):
            rows.append(line.split())
    return sections


def shapes_of(rows):
    starts = [at for at, row in enumerate(rows) if row[0] == "shape_id"]
    shapes = {}
    for first, last in zip(starts, [*starts[1:], len(rows)], strict=True):
        count, packed = int(rows[first + 1][1]), [float(row[0]) for row in rows[first + 2 : last]]
        values, at = [], 0
        while len(packed) != count and at < len(packed):
            repeated = packed[at : at + 1] == packed[at + 1 : at + 2]
            values += [packed[at]] * (2 + round(packed[at + 2]) if repeated else 1)
            at += 3 if repeated else 1
        shapes[rows[first][1]] = np.cumsum(values) if values else np.array(packed)
        assert len(shapes[rows[first][1]]) == count
    return shapes


def shots_of(content):
    sections = sections_of(content)
    shapes, stated = shapes_of(sections["SHAPES"]), {row[0]: row[1] for row in sections["DEFINITIONS"]}
    dt, step = float(stated["RadiofrequencyRasterTime"]), float(stated["GradientRasterTime"])
    table = {name: {row[0]: row[1:] for row in rows} for name, rows in sections.items()}
    shots = []
    for _, duration, rf, *axes, _, extension in sections["BLOCKS"]:
        duration = int(duration) * float(stated["BlockDurationRaster"])
        if rf == "0":
            shots[-1].period += duration
            continue
        amplitude, size, turns, timing, centre, delay, _, _, frequency, _, _ = table["RF"][rf]
        signal = float(amplitude) * shapes[size] * np.exp(2j * np.pi * shapes[turns])
        channels = 1 if timing == "0" else 1 + np.sum(np.diff(shapes[timing]) < 0)
        signal = signal.reshape(channels, -1).T
        if extension != "0":
            kind, row, _ = table["EXTENSIONS"][extension]
            count, *pairs = map(float, table[f"extension RF_SHIMS {kind}"][row])
            assert (len(pairs), stated["RequiredExtensions"]) == (2 * count, "RF_SHIMS")
            signal = signal * np.array(pairs[::2]) * np.exp(1j * np.array(pairs[1::2]))
        times = (np.arange(round(duration / dt)) + 0.5) * dt
        gradient = np.zeros((len(times), 3))
        for axis, number in enumerate(axes):
            if number != "0":
                height, _, _, shape, _, start = table["GRADIENTS"][number]
                middles = 1e-6 * float(start) + (np.arange(len(shapes[shape])) + 0.5) * step
                gradient[:, axis] = np.interp(times, middles, float(height) * shapes[shape])
        first = round(1e-6 * float(delay) / dt)
        after = dt * gradient[times > 1e-6 * (float(delay) + float(centre))].sum(axis=0)
        shots.append(Shot(signal, gradient[first:][: len(signal)], dt, float(frequency), duration, after))
    return shots


def flips_deg(shot, b1, position, offset_hz=0.0):
    """`dM/dt = 2 pi M x B` with B in hertz, by Rodrigues' formula. `b1 @ rf` is Bx + i By."""
    m = np.tile([0.0, 0.0, 1.0], (len(b1), 1))
    across, along = shot.rf @ b1.T, shot.gradient @ position.T + offset_hz - shot.frequency
    turns = -2 * np.pi * shot.dt * np.stack([across.real, across.imag, along], axis=-1)
    angles = np.linalg.norm(turns, axis=-1, keepdims=True) + 1e-300
    for axis, cos, sin in zip(turns / angles, np.cos(angles), np.sin(angles), strict=True):
        crossed = axis[:, [1, 2, 0]] * m[:, [2, 0, 1]] - axis[:, [2, 0, 1]] * m[:, [1, 2, 0]]
        m = m * cos + crossed * sin + axis * (axis * m).sum(axis=1, keepdims=True) * (1 - cos)
    return np.degrees(np.arctan2(np.hypot(m[:, 0], m[:, 1]), m[:, 2]))


def mean_sar(shot, matrices, drive_per_hz):
    drive = drive_per_hz * shot.rf
    return np.einsum("qcd,cd->q", matrices, drive.conj().T @ drive).real.max() * shot.dt / shot.period
