"""Precision against duration, for designs and for Jiang's schedule cut short: figure 4 of Jordan et al.

usage: python benchmarks/sequence_duration.py     (five minutes)

The error is the bracket of equation 1, in ms, as the mean over four phase directions that no design saw.
"""

from dataclasses import replace

import numpy as np
from matplotlib.ticker import NullFormatter, ScalarFormatter
from threadpoolctl import threadpool_limits

from sequence_case import BASELINE_NAME, FIGURES, SEEN_DEG, UNSEEN_DEG, baseline_schedule, case, design
from spinsmith_kernels.base.figures import BASELINE, RESULT, new_figure
from spinsmith_kernels.mrf import Model, Schedule
from spinsmith_kernels.mrf.design.cost import fingerprints, score_fingerprints
from timing import print_table

STANDARD_PULSES = 480, 672, 1000, 2000, 3000
DESIGNED_PULSES = 144, 192, 240, 336, 480
EVALUATIONS = 4000


def precision(models: list[Model], schedule: Schedule) -> list[float]:
    """Duration, the whole error, and the noise alone in white matter's T1 and T2."""
    prints = fingerprints(models[0], schedule)
    scores = [score_fingerprints(model, prints) for model in models]
    error = np.mean([score.cost for score in scores]) / np.sqrt(schedule.duration)
    return [schedule.duration, float(error), *(1000 * scores[0].random[0]).tolist()]


def main() -> None:
    own = replace(case().search.problem, pulses=480).model()
    models = [replace(own, phantom=replace(own.phantom, direction=np.deg2rad(d))) for d in UNSEEN_DEG]
    standard = np.array([precision(models, baseline_schedule(pulses)) for pulses in STANDARD_PULSES])
    search, robust = {"evaluations": EVALUATIONS}, {"directions_deg": SEEN_DEG}
    jobs = (case(search, pulses=n, max_duration_s=0.013 * n, robust=robust) for n in DESIGNED_PULSES)
    designed = np.array([precision(models, design(job).schedule) for job in jobs])
    rows = [[BASELINE_NAME, n, *row] for n, row in zip(STANDARD_PULSES, standard.tolist(), strict=True)]
    rows += [["Design", n, *row] for n, row in zip(DESIGNED_PULSES, designed.tolist(), strict=True)]
    print_table(
        ["Schedule", "Pulses", "Duration (s)", "Error (ms)", "Noise in T1 (ms)", "Noise in T2 (ms)"], rows
    )
    for duration, error in standard[np.array(STANDARD_PULSES) <= 1000, :2]:
        if len(equal := designed[designed[:, 1] <= error, 0]):
            times = f"{equal.min():.2f} s match the baseline's {duration:.1f} s"
            print(f"- {times}: {duration / equal.min():.1f} times shorter.")
    figure = new_figure(3.4)
    titles = "Whole error (ms)", "Noise alone, white matter T1 (ms)", "Noise alone, white matter T2 (ms)"
    for column, (panel, title) in enumerate(zip(figure.subplots(1, 3), titles, strict=True), 1):
        panel.loglog(standard[:, 0], standard[:, column], "o-", color=BASELINE, label=BASELINE_NAME)
        panel.loglog(designed[:, 0], designed[:, column], "o-", color=RESULT, label="Spinsmith")
        panel.set(
            title=title, xlabel="Duration (s)", yscale="linear", ylim=(0, None), xticks=[1, 2, 5, 10, 20, 40]
        )
        panel.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    panel.legend()
    figure.savefig(FIGURES / "duration.png")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
