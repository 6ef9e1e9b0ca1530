"""All optimisers at an equal budget on the reference case, scored by the referee: figure 3 of Jordan et al.

usage: python benchmarks/sequence_search.py [--evaluations N] [--seeds N] [--methods auto anisa ...]

`auto` runs with every seed, and the others with the first. The defaults take half an hour.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from matplotlib.ticker import NullFormatter, ScalarFormatter

from sequence_case import BASELINE_NAME, FIGURES, baseline_schedule, case, design, referee
from spinsmith_kernels.base.figures import BASELINE, SERIES, new_figure
from spinsmith_kernels.mrf import exact_score
from timing import print_table

METHODS = "auto", "anisa", "ssmc", "l-bfgs-b", "slsqp"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=30_000)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    figure, rows = new_figure(3.6), []
    panel = figure.subplots()
    for method in options.methods:
        colour = SERIES[METHODS.index(method)]
        for seed in range(options.seeds if method == "auto" else 1):
            found = design(case({"method": method, "evaluations": options.evaluations}, seed=seed))
            metrics, verdict = found.metrics, referee(found.schedule)
            gap = f"{100 * (metrics['search_cost'] / verdict['cost'] - 1):+.2f}%"
            costs = verdict["cost"], metrics["cost"], gap, metrics["worst_direction_cost"]
            rows.append([f"`{method}`", seed, *costs, metrics["duration_s"]])
            print(*rows[-1], file=sys.stderr)
            panel.step(*found.history.T, where="post", color=colour, label=None if seed else method)
    header = "Method", "Seed", "Referee's cost", "Reported", "Fast model", "Worst direction", "Duration (s)"
    print_table(header, rows)
    if len(automatic := [row[2] for row in rows if row[0] == "`auto`"]) > 1:
        print(f"The median of `auto` is {np.median(automatic):.1f}.")
    if len(options.methods) == len(METHODS):
        standard = exact_score(
            replace(case().search.problem, pulses=480).model(), baseline_schedule(480)
        ).cost
        panel.axhline(standard, color=BASELINE, linestyle="--", label=BASELINE_NAME)
        panel.set(xlabel="Evaluations", ylabel="Best cost (ms √s)", xscale="log", yscale="log")
        panel.set(xlim=(100, options.evaluations), ylim=(700, 10_000), yticks=[700, 1000, 2000, 5000, 10_000])
        for axis in panel.xaxis, panel.yaxis:
            axis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        panel.legend(ncols=6, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        figure.savefig(FIGURES / "optimisers.png")


if __name__ == "__main__":
    main()
