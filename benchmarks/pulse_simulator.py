"""The spin-domain simulator and its adjoint against SigPy's `blochsim` and `deriv`, on one thread."""

import tracemalloc

import numpy as np

from spinsmith_kernels.base.constants import GAMMA_RAD_PER_S_T
from spinsmith_kernels.pulse import Pulse, Simulation
from timing import cpu_seconds, print_table

DT_S = 1e-5
SIZES = [(515, 2401, 0.06, 10e-3), (946, 4801, 0.12, 24e-3), (416, 9601, 0.12, 80e-3)]
"""Samples, spins, half the field of view, and peak gradient."""


def row(samples: int, spins: int, half_fov_m: float, peak_t_per_m: float) -> list[object]:
    """Both simulators on a train of blips under a windowed sinc."""
    from sigpy.mri.rf import optcont

    time = np.linspace(-1, 1, samples)
    rf_t = 5e-6 * np.sinc(2 * time) * np.exp(1j * time)
    pulse = Pulse(rf_t, peak_t_per_m * np.abs(np.sin(40 * time)), DT_S)
    z_m, turn = np.linspace(-half_fov_m, half_fov_m, spins), GAMMA_RAD_PER_S_T * DT_S

    def ours() -> None:
        simulation = Simulation(pulse, z_m)
        simulation.adjoint(simulation.spinors * [[0], [1]])

    def theirs() -> None:
        given = turn * pulse.rf_t, z_m, turn * pulse.gradient_t_per_m
        a, b = optcont.blochsim(*given)
        optcont.deriv(*given, None, b, a, b)

    turns = [[cpu_seconds(ours), cpu_seconds(theirs, 1)] for _ in range(5)]
    fast, slow = np.median(turns, axis=0) * 1e9 / (samples * spins)
    tracemalloc.start()
    ours()
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return [
        f"{samples} x {spins}",
        f"{turn * peak_t_per_m * half_fov_m:.1f}",
        f"{fast:.2f}",
        round(slow),
        round(slow / fast),
        f"{peak_mb:.1f}",
    ]


def main() -> None:
    """Print the table. Times are nanoseconds per spin and sample, forward plus adjoint."""
    try:
        rows = [row(*size) for size in SIZES]
    except ModuleNotFoundError:
        print("Skipped: this benchmark needs SigPy; install the extra `peers`.")
        return
    times = "Spinsmith (ns)", "SigPy (ns)"
    print_table(["Samples x spins", "Largest step (rad)", *times, "Ratio", "Memory (MB)"], rows)


if __name__ == "__main__":
    main()
