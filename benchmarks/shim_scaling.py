"""Time and memory of a 32-channel shim against its voxels, up to a full 100 x 100 x 70 volume.

usage: python benchmarks/shim_scaling.py     (needs 2 GB of memory)
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from spinsmith_kernels.ptx import MagnitudeProblem
from spinsmith_kernels.ptx.head_phantom import element_fields
from spinsmith_workers.inline import run_inline
from timing import cpu_seconds, print_table

CHANNELS = 32


def simulated_maps(slices: int) -> np.ndarray:
    across = np.linspace(-0.07, 0.07, 100)
    plane = np.stack(np.meshgrid(across, across, indexing="ij"), axis=-1).reshape(-1, 2)
    heights = np.linspace(-0.05, 0.05, slices)
    maps = [element_fields(np.c_[plane, np.full(len(plane), z)], CHANNELS)[0].astype("c8") for z in heights]
    return np.stack(maps, axis=1).reshape(100, 100, slices, CHANNELS) / 1000


def measure(slices: int, folder: Path) -> list[object]:
    maps = simulated_maps(slices)
    np.save(folder / "b1.npy", maps)
    np.save(folder / "mask.npy", np.ones(maps.shape[:3], bool))
    rows = maps.reshape(-1, CHANNELS).astype(complex)
    voxels = len(rows)

    tracemalloc.start()
    started = time.process_time()
    problem = MagnitudeProblem(rows, 1.0)
    set_up = time.process_time() - started
    kernel_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    update = cpu_seconds(lambda problem=problem: problem.exact(np.ones(CHANNELS), 4)) / 4
    del maps, rows, problem

    spec = {
        "kind": "shim-design",
        "b1": {"file": "b1.npy"},
        "mask": {"file": "mask.npy"},
        "power_weight": 1e-5,
    }
    tracemalloc.start()
    started = time.process_time()
    run_inline(spec | {"starts": 32}, folder)
    job = time.process_time() - started
    job_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [
        voxels,
        1e9 * set_up / voxels,
        1e9 * update / voxels,
        kernel_bytes / voxels,
        job,
        job_bytes / voxels,
    ]


def main() -> None:
    run_inline({"kind": "shim-design", "simulated_head": {}})
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        rows = [measure(slices, Path(folder)) for slices in (9, 18, 35, 70)]
    header = ["Voxels", "Set-up (ns/voxel)", "Update (ns/voxel)", "Kernel (B/voxel)"]
    print_table([*header, "Job of 32 starts (CPU s, traced)", "Job (B/voxel)"], rows)


if __name__ == "__main__":
    main()
