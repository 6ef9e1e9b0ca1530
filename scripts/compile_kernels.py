"""Fill Numba's cache with the kernels of sequence design, so that the first job starts at once."""

from spinsmith_workers.inline import run_inline

print("Compiling the kernels, once (half a minute)", flush=True)
model = {"trajectory": {"spiral": {"arms": 4}}, "dictionary": {"t1_ms": "500:500:3000", "t2_ms": "20:20:100"}}
run_inline({"kind": "sequence-design", "pulses": 32, "search": {"evaluations": 100}, "model": model})
