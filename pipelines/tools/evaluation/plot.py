"""Draws the result of `fastgame evaluate`, to show how error changes over the steps.

Each release gets two panels. The left has its first query: the exact answer, and one noisy run. The
right has the error of all its queries, split into the noise that was drawn, the noise that the
release states, and *bounding*: what clipping and the limit on each person removed.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fastgame_beam.pipelines.tools.evaluation.comparison import Comparison
from fastgame_beam.pipelines.tools.evaluation.findings import WARNING
from fastgame_beam.pipelines.tools.evaluation.scores import root_mean_square


def save_plot(comparisons: Sequence[Comparison], path: Path, *, limited: bool) -> None:
    """Saves the picture to `path`.

    `limited` says that the job limits each person's events. The intervals are then for the events
    that were kept, so the exact answer on those is drawn too.
    """
    figure = Figure(figsize=(10, 0.4 + 2.6 * len(comparisons)), layout="constrained")
    figure.suptitle(WARNING, color="firebrick", fontsize=10)
    rows = figure.subplots(len(comparisons), 2, squeeze=False)
    for each, (answers, errors) in zip(comparisons, rows, strict=True):
        steps, name = each.steps, each.release.name
        # The axes are run, step and query: this is the first query in the first run.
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
