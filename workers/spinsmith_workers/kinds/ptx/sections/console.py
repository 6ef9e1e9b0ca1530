"""Shims as lines for pasting at a scanner's console."""

import numpy as np

from spinsmith_kernels.base.arrays import ComplexArray
from spinsmith_kernels.ptx.limits import DriveLimits
from spinsmith_workers.framework.report import Table
from spinsmith_workers.kinds.ptx.sections.conventions import Conventions


def console_lines(
    shims: ComplexArray, conventions: Conventions, limits: DriveLimits, unit: str
) -> tuple[bytes, Table]:
    """`shim.txt` for weights (slices, channels), and the report's table.

    A line has unit norm. The table has the factor that makes it the shim, lowered if rounding breaks a limit.
    """
    lines, rows = [conventions.console_line(shim) for shim in shims], []
    for index, (shim, line) in enumerate(zip(shims, lines, strict=True)):
        rounded, norm = conventions.read_console_line(line), float(np.linalg.norm(shim))
        excess = limits.usage(norm * rounded).max() / max(limits.usage(shim).max(), 1.0)
        rows.append((index, line, _rounded_down(norm / np.sqrt(max(excess, 1.0)))))
    title = "For the console"
    if not conventions.are_stated:
        title += ", assuming the maps' channel order and phase sign (state your own under scanner)"
    header = ["Slice", "Magnitude and phase of each channel", f"Factor ({unit})" if unit else "Factor"]
    return "".join(f"{line}\n" for line in lines).encode(), Table(title, header, rows)


def _rounded_down(value: float) -> float:
    """To the four digits that a report shows."""
    step = 10.0 ** (np.floor(np.log10(value or 1.0)) - 3)
    return float(np.floor(value / step) * step)
