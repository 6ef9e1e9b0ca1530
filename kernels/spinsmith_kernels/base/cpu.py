"""The width of the vectors on the processor that Numba compiles for."""

from numba.core import codegen, config


def _has_avx512() -> bool:
    if config.CPU_FEATURES is None:
        return "+avx512bw" in codegen.get_host_cpu_features().split(",")
    return "+avx512bw" in config.CPU_FEATURES.split(",")


WIDTH = 16 if _has_avx512() else 8
"""In float32 values. With SSE or NEON, a vector takes two registers."""
