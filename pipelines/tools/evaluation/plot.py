"""A picture of an evaluation: for each release, one query over time and the error of all."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastgame_beam.pipelines.tools.evaluation.comparison import Comparison
from fastgame_beam.pipelines.tools.evaluation.findings import WARNING
from fastgame_beam.pipelines.tools.evaluation.scores import root_mean_square


def save_plot(comparisons: Sequence[Comparison], path: Path, *, limited: bool) -> None:
    """`limited` says that the job has a unit, whose limit the intervals do not allow for."""
    figure = Figure(figsize=(10, 0.4 + 2.6 * len(comparisons)), layout="constrained")
    figure.suptitle(WARNING, color="firebrick", fontsize=10)
    rows = figure.subplots(len(comparisons), 2, squeeze=False)
    for each, (answers, errors) in zip(comparisons, rows, strict=True):
        steps, name = each.steps, each.release.name
        estimate = each.estimates[0, :, 0]
        reach = [np.abs(end[0, :, 0] - estimate) for end in each.intervals()]
        answers.plot(steps, each.exact[:, 0], color="black", label="exact")
        label = "one run, with 95% intervals"
        bounded = np.broadcast_to(each.bounded, each.estimates.shape)  # by run, as under `auto`
        if limited:
            answers.plot(steps, bounded[0, :, 0], "--", color="grey", label="kept events")
            label += " for the kept events"
        answers.errorbar(steps, estimate, reach, fmt=".", label=label)
        answers.set_title(f"{name}: {each.queries[0]:.40}", parse_math=False)
        parts = {
            "noise": each.estimates - each.bounded,
            "stated": each.stddevs,
            "bounding": bounded - each.exact,
        }
        for label, values in parts.items():
            errors.plot(steps, [*map(root_mean_square, values.swapaxes(0, 1))], ".-", label=label)
        errors.set_title(f"{name}: RMS error of all queries")
        for axes in (answers, errors):
            axes.set_xlabel("step")
            axes.legend(fontsize=8)
    figure.savefig(path)
