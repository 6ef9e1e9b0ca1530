"""A scan small enough for brute force, and naive versions of what the kernels compute."""

import numpy as np

from spinsmith_kernels.mrf import Grid, Model, Phantom, Schedule, Spiral, Tissue, Trajectory

TISSUES = Tissue(1, 0.8, 0.04, 0.77), Tissue(2, 1.4, 0.06, 0.86), Tissue(3, 3.0, 2.0, 1.0, 0.025)
GRID = Grid(np.arange(20, 3001, 20) / 1e3, np.r_[2:71, 72:101:2, 110:201:10, 250:501:50, 600:2001:100] / 1e3)
COARSE_GRID = Grid(np.arange(100, 3001, 100) / 1e3, np.r_[10:101:5, 150, 300, 600, 1200, 2000] / 1e3)


def rings(rows=32, columns=32):
    y, x = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    radius = np.hypot(x / 0.7, (y - 0.05) / 0.8)
    return np.select([np.hypot(x - 0.1, y) < 0.2, radius < 0.65, radius < 1], [3, 1, 2], 0)


def small_model(labels=None, tissues=TISSUES, arms=6, grid=GRID, direction=0.3, **settings):
    labels = rings() if labels is None else labels
    spiral = Spiral(max(labels.shape), 0.3, arms, centre_arms=max(1, arms / 2), edge_arms=arms, dwell=8e-6)
    trajectory = Trajectory(spiral.trajectory(), spiral.density())
    return Model(Phantom(labels, tissues, 2.0, direction), trajectory, grid, **settings)


def wavy_schedule(pulses=150, seed=0, phased=False):
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, pulses)

    def wave(cycles):
        return np.sin(2 * np.pi * (cycles * rng.uniform(0.8, 1.2) * time + rng.random()))

    flip = np.deg2rad(36 + 32 * wave(2.5)) * np.minimum(1, 0.1 + 6 * time)
    return Schedule(flip, 1.2 * wave(2) * phased, 0.016 + 0.005 * wave(3), 0.003 + 0.001 * wave(1))


def shifted(schedule, change):
    return Schedule(
        schedule.flip + change[0], schedule.phase + change[1], schedule.tr + change[2], schedule.te
    )


def bloch(schedule, t1, t2, initial_mz=-0.95, spins=400):
    """Figure 6 of Jordan et al., with a rotation matrix for each pulse: (Mx + i My) / i as (tissues, pulses)."""
    t1, t2 = np.atleast_1d(t1)[:, None], np.atleast_1d(t2)[:, None]
    m = np.zeros((3, len(t1), spins))
    m[2] = initial_mz
    spoiler, signal = np.exp(1j * (2 * np.pi * (np.arange(spins) + 0.5) / spins - np.pi)), []
    for flip, phase, tr, te in zip(schedule.flip, schedule.phase, schedule.tr, schedule.te, strict=True):
        ca, sa, ct, st = np.cos(flip), np.sin(flip), np.cos(phase), np.sin(phase)
        rotation = [
            [ct**2 + ca * st**2, (ca - 1) * ct * st, sa * st],
            [(ca - 1) * ct * st, ca * ct**2 + st**2, ct * sa],
            [-sa * st, -ct * sa, ca],
        ]
        x, y, z = np.tensordot(rotation, m, 1)
        signal.append(((x + 1j * y) * np.exp(-te / t2)).mean(axis=1) / 1j)
        plane = (x + 1j * y) * np.exp(-tr / t2) * spoiler
        m = np.array([plane.real, plane.imag, 1 + (z - 1) * np.exp(-tr / t1)])
    return np.array(signal).T
