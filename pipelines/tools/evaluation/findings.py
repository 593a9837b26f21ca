"""Turns the comparisons of `fastgame evaluate` into its report, as JSON and in words.

The report splits each query's error into *bounding* (values clipped, and events dropped by the
limit on each unit, or person) and *noise*. Looser limits lower the first and raise the second, so
the split tells a user which way to move them.

An *allowance* is that limit for one period. Under `allowance: auto` it is chosen at each *look*, a
noisy count of how much units send. The report holds exact answers, so it is not private.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.prose import number, paragraphs, table, visible
from fastgame_beam.pipelines.runs.input_summary import describe_tally
from fastgame_beam.pipelines.tools.evaluation.comparison import Comparison
from fastgame_beam.pipelines.tools.evaluation.scores import Score, mean, root_mean_square
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.planning.choices import Choices

WARNING = "NOT PRIVATE: this holds exact answers. Share it only if the input is public or made up."
_KEPT = (
    "Published estimates and intervals are for the kept events, those within each unit's limit. "
    "The truth can lie outside them, however well they cover the noise."
)
_DISCOVERED = (
    "Discovered keys are compared on the commonest of the input. In the error, one that is not "
    "published counts as 0, or for a mean as the middle of its bounds. Noise is for published ones."
)
_SHOWN = 12


def summarise(
    comparisons: Sequence[Comparison],
    tally: Tally,
    unit: str | None,
    notes: list[str],
    choices: Sequence[Choices] = (),
) -> dict[str, Any]:
    """The findings as JSON data, from which `describe` makes the words. `choices` are by run."""
    summary = {
        "private": False,
        "warning": WARNING,
        "runs": len(comparisons[0].estimates),
        "steps": comparisons[0].steps.tolist(),
        "input": describe_tally(tally),
        "unit": unit,
        "releases": {
            each.release.name: {
                "kind": each.release.sketch.kind,
                "limit": "allowance" if each.release.budget.allowance else "max_events",
                "dropped": tally.dropped_share(each.release.name),
                **({"keys": each.keys} if each.keys else {}),
                **_chosen(each, choices),
                **_figures(each, slice(None)),
                "queries": {
                    query: {"exact": float(each.exact[-1, i]), **_figures(each, slice(i, i + 1))}
                    for i, query in enumerate(each.queries)
                },
            }
            for each in comparisons
        },
        "notes": [*notes, *_caveats(comparisons, unit)],
    }
    return dict(_without_nan(summary))


def _chosen(comparison: Comparison, choices: Sequence[Choices]) -> dict[str, Any]:
    """Sums up, look by look, what the runs chose for a release under `allowance: auto`."""
    release = comparison.release
    by_run = [of_run[release.name] for of_run in choices if release.name in of_run]
    looks = []
    for made in zip(*by_run, strict=True):
        # `whole_event` converts from events to the allowance's own units, such as money for a sum.
        amounts = [each.events * release.sketch.whole_event for each in made]
        looks.append(
            {
                "step": made[0].step,
                "least": min(amounts),
                "median": float(np.median(amounts)),
                "most": max(amounts),
                "too_few_units": float(np.mean([each.too_few_units for each in made])),
            }
        )
    return {"chosen": looks} if looks else {}


def _chosen_lines(looks: list[dict[str, Any]]) -> Iterator[str]:
    medians = [look["median"] for look in looks]
    yield (
        f"`auto` chose about {number(medians[0])} at first and {number(medians[-1])} at last, and "
        f"from {number(min(medians))} to {number(max(medians))} in all."
    )
    if (too_few := mean(np.array([look["too_few_units"] for look in looks]))) > 0.1:
        yield f"{too_few:.0%} of its looks found too few units, so the figures are poor."


def _caveats(comparisons: Sequence[Comparison], unit: str | None) -> Iterator[str]:
    if unit is not None:
        yield _KEPT
    if any(each.keys for each in comparisons):
        yield _DISCOVERED
    for release in (each.release for each in comparisons):
        if release.refresh_every > 1:
            yield f"`{release.name}` has `refresh_every`, and its lag shows as bias."


def _without_nan(value: Any) -> Any:
    """Replaces NaN, which JSON lacks, with None, as for a mean of no events."""
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    return None if isinstance(value, float) and math.isnan(value) else value


def _figures(whole: Comparison, queries: slice) -> dict[str, Any]:
    """Scores some of the queries: their total error, and its parts from bounding and noise."""
    own = whole.part(queries)
    lost, errors = own.bounded - own.exact, own.filled(own.estimates) - own.exact
    return {
        "total": Score.of(errors, own.stddevs, own.covers(own.exact))._asdict(),
        "bounding": {"rmse": root_mean_square(lost), "bias": mean(lost)},
        "noise": Score.of(
            own.estimates - own.bounded, own.stddevs, own.covers(own.bounded)
        )._asdict(),
    }


def describe(summary: dict[str, Any]) -> str:
    """Returns the text of the report, given the data from `summarise`."""
    steps = summary["steps"]
    opening = [
        summary["warning"],
        f"{summary['runs']:,} runs with fresh noise and hashes, each compared at {len(steps)} of "
        f"the steps up to {steps[-1]:,}, the last with an event. Nothing was released.",
        f"Input: {summary['input']}",
    ]
    closing = [
        "Exact is the true answer at the last step, and error the root mean square distance from "
        "the truth. It has two parts: bounding, which clipping and a unit's limit cause, and "
        "noise, with collisions. The other columns judge the noise alone: the stddev stated for "
        "it, its mean with a standard error, and how often the 95% intervals covered it.",
        *(f"Note: {note}" for note in summary["notes"]),
    ]
    limited = summary["unit"] is not None
    parts = [_release(name, release, limited) for name, release in summary["releases"].items()]
    return "\n\n".join([paragraphs(opening), *parts, paragraphs(closing)])


def _cells(figures: dict[str, Any]) -> list[object]:
    """Returns one row of a release's table, without the query's name."""
    noise = figures["noise"]
    cells = [
        figures.get("exact"),
        *(figures[part]["rmse"] for part in ("total", "bounding", "noise")),
        noise["stated"],
        noise["bias"],
        None if noise["bias_stderr"] is None else f"+/- {number(noise['bias_stderr'])}",
        None if noise["coverage"] is None else f"{noise['coverage']:.1%}",
    ]
    return ["" if cell is None else cell for cell in cells]


def _release(name: str, release: dict[str, Any], limited: bool) -> str:
    """Returns one release's table and advice. `limited` says that the job limits each unit."""
    queries = list(release["queries"].items())
    overall = [(f"all {len(queries):,} queries", release)] if len(queries) > 1 else []
    rows = [[visible(query), *_cells(figures)] for query, figures in (*queries[:_SHOWN], *overall)]
    header = ["query", "exact", "error", "bounding", "noise", "stated", "bias", "", "covered"]
    lines = table(header, rows).splitlines()
    # Bounding is worth a remark once its error is over a third of the noise's.
    lossy = (release["bounding"]["rmse"] or 0) > (release["noise"]["rmse"] or 0) / 3
    if keys := release.get("keys"):
        lines.append(
            f"On average a run found {number(keys['found'])} of the {keys['in_input']:,} keys, "
            f"which have {keys['share_of_events']:.1%} of the events."
        )
    if limited:
        lines.append(f"The unit's limit dropped {release['dropped']:.1%} of the events.")
    if (limited or lossy) and (held := release["total"]["coverage"]) is not None:
        lines.append(f"With bounding, the intervals held the truth {held:.1%} of the time.")
    if looks := release.get("chosen"):
        lines += _chosen_lines(looks)
    elif lossy:
        lines.append(
            f"A larger `{release['limit']}` or wider bounds would lose less, for more noise."
        )
        if release["limit"] == "allowance":
            lines.append("`--tune` looks for the best allowance.")
    return "\n".join([f"{name}: {release['kind']}", *(f"  {line}" for line in lines)])
