"""The findings of an evaluation, as JSON and in words."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from fastgame_beam.pipelines.console import number, table
from fastgame_beam.pipelines.prose import paragraphs
from fastgame_beam.pipelines.runs.input_summary import describe_tally
from fastgame_beam.pipelines.tools.evaluation.comparison import Comparison
from fastgame_beam.pipelines.tools.evaluation.reading import dropped_share
from fastgame_beam.pipelines.tools.evaluation.scores import Score, root_mean_square

WARNING = "NOT PRIVATE: this holds exact answers. Share it only if the input is public or made up."
_KEPT = (
    "Published estimates and intervals are for the kept events, those within each unit's limit. "
    "The truth can lie outside them, however well they cover the noise."
)
_SHOWN = 12


def summarise(
    comparisons: Sequence[Comparison], tally: Counter[str], unit: str | None, notes: list[str]
) -> dict[str, Any]:
    lagging = [each.release.name for each in comparisons if each.release.refresh_every > 1]
    return {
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
                "dropped": dropped_share(tally, each.release.name),
                **_figures(each, slice(None)),
                "queries": {
                    query: {"exact": float(each.exact[-1, i]), **_figures(each, slice(i, i + 1))}
                    for i, query in enumerate(each.queries)
                },
            }
            for each in comparisons
        },
        "notes": [
            *notes,
            *[_KEPT] * (unit is not None),
            *(f"`{name}` has `refresh_every`, and its lag shows as bias." for name in lagging),
        ],
    }


def _figures(comparison: Comparison, queries: slice) -> dict[str, Any]:
    estimates, stddevs = comparison.estimates[..., queries], comparison.stddevs[..., queries]
    exact, bounded = comparison.exact[:, queries], comparison.bounded[:, queries]
    lost = bounded - exact
    return {
        "total": Score.of(estimates - exact, stddevs)._asdict(),
        "bounding": {"rmse": root_mean_square(lost), "bias": float(lost.mean())},
        "noise": Score.of(estimates - bounded, stddevs)._asdict(),
    }


def describe(summary: dict[str, Any]) -> str:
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


def _release(name: str, release: dict[str, Any], limited: bool) -> str:
    queries = list(release["queries"].items())
    overall = [(f"all {len(queries):,} queries", release)] if len(queries) > 1 else []
    rows = [
        [
            query,
            figures.get("exact", ""),
            *(figures[part]["rmse"] for part in ("total", "bounding", "noise")),
            figures["noise"]["stated"],
            figures["noise"]["bias"],
            f"+/- {number(figures['noise']['bias_stderr'])}",
            f"{figures['noise']['coverage']:.1%}",
        ]
        for query, figures in (*queries[:_SHOWN], *overall)
    ]
    header = ["query", "exact", "error", "bounding", "noise", "stated", "bias", "", "covered"]
    lines = table(header, rows).splitlines()
    lossy = release["bounding"]["rmse"] > release["noise"]["rmse"] / 3
    if limited:
        lines.append(f"The unit's limit dropped {release['dropped']:.1%} of the events.")
    if limited or lossy:
        held = release["total"]["coverage"]
        lines.append(f"With bounding, the intervals held the truth {held:.1%} of the time.")
    if lossy:
        lines.append(
            f"A larger `{release['limit']}` or wider bounds would lose less, for more noise."
        )
        lines += ["`--tune` looks for the best allowance."] * (release["limit"] == "allowance")
    return "\n".join([f"{name}: {release['kind']}", *(f"  {line}" for line in lines)])
