"""Fill Numba's cache with the kernels of sequence design, so that the first job starts at once."""

from spinsmith_workers.inline import run_inline

print("Compiling the kernels, once (a minute)", flush=True)
scan = {
    "phantom": {"labels": [[1] * 8 + [2] * 8] * 12 + [[3] * 16] * 4},
    "trajectory": {"spiral": {"arms": 4, "centre_arms": 2, "edge_arms": 4}},
    "dictionary": {"t1_ms": "500:500:3000", "t2_ms": "20:20:100"},
}
for preset, evaluations in ("scanner", 20), ("paper", 100):
    search = {"evaluations": evaluations}
    run_inline({"kind": "sequence-design", "preset": preset, "pulses": 32, "search": search} | scan)
