"""Puts the forecast that `summary.summarise` returns into the words that `fastgame plan` prints.

It lets a user judge the privacy and the error of a job before any data is read or budget spent.

- A release is one statistic, published at each step (such as a day). Its counters are "cells".
- rho is the privacy budget: smaller is more private, and noisier.
- A unit is who is protected, such as a customer. Its allowance is how much it may add in each
  period, such as a week. Under `auto`, that is chosen from noisy counts, at steps called looks.
- A term is the run of periods that one budget covers.
"""

import math
from collections.abc import Sequence
from typing import Any

from fastgame_beam.core.prose import counted, number, paragraphs, table

_SHOWN = 20  # queries in a release's table


def describe(summary: dict[str, Any], *, command: bool = True, budgets: Sequence[str] = ()) -> str:
    """Returns the whole text: the job, each release, and how to read the figures.

    Args:
        summary: as from `summarise`.
        command: whether to name the command's keys and flags, or else a composite's arguments.
        budgets: paragraphs on the job's reserve and ledger.
    """
    releases = [
        _release(name, release, summary["unit"], command)
        for name, release in summary["releases"].items()
    ]
    opening = paragraphs(_opening(summary, budgets))
    return "\n\n".join([opening, *releases, paragraphs(_closing(summary, command))])


def _opening(summary: dict[str, Any], budgets: Sequence[str]) -> list[str]:
    """Returns the paragraphs on the whole job: its guarantee, steps, state and limit on units."""
    steps = summary["steps"]
    unit = summary["unit"]
    length = f"{steps['count']:,} of {steps['every']}" if steps["count"] else steps["every"]
    zone = f" in {steps['timezone']}" if "timezone" in steps else ""
    end = "" if steps["count"] else ", with no end"
    unbounded = "events that wait for their step"
    if any(release["bytes_per_key"] for release in summary["releases"].values()):
        unbounded = f"discovered keys and {unbounded}"
    opening = [
        summary["guarantee"],
        f"Steps: {length}{zone}, from {steps['start']}{end}. Noise: {summary['mechanism']}. "
        f"State: at most {_size(summary['state_bytes'])}, besides {unbounded}.",
        *budgets,
        *(
            f"`{name}` was retired after step {step:,}, and its budget stays spent."
            for name, step in summary["retired"].items()
        ),
    ]
    if summary["keeps_ids"]:
        opening.append("The state also keeps about 18 bytes for each record that has an id.")
    if "allowance" in unit:
        opening.append(
            f"Each `{unit['field']}` has an allowance in each release, and the state keeps a small "
            "account of each. What does not fit is left out."
        )
    elif unit != "event":
        opening.append(
            f"At most {unit['max_events']:,} events of each `{unit['field']}` count, and the "
            "state keeps a small record of each."
        )
    return opening


def _closing(summary: dict[str, Any], command: bool) -> list[str]:
    """Returns the paragraphs that say how to read the errors, and any notes."""
    releases = summary["releases"]
    closing = [
        "An error is the standard deviation of the noise, at the step where it is largest. It "
        "leaves out what clipping and a unit's limit remove: `fastgame evaluate` measures that on "
        "test data. Each rho needed is the whole job's, at the same shares and shapes."
    ]
    if not summary["steps"]["count"]:
        closing.append("With no end, the largest error is that of the first hundred years.")
    if any(release["shape"]["sketches"] for release in releases.values()):
        counts = sorted({release["expected_events"] for release in releases.values()})
        events = " or ".join(f"{count:,}" for count in counts)
        setting = "input.expected_events" if command else "expected_events"
        closing.append(
            "Collisions are about the most that hashing adds to that error with "
            f"{events} events (`{setting}`), and are often far "
            "less. A wider sketch lowers them, and a larger rho does not."
        )
    return closing + [f"Note: {note}" for note in summary["notes"]]


def _release(name: str, release: dict[str, Any], unit: Any, command: bool) -> str:
    """Returns one release's section: its heading, facts, table of errors and the rho needed."""
    heading = f"{name}: {release['kind']}"
    if release["window"]:
        heading += f" over the last {release['window']}"
    if release["resets"]:
        heading += f" in each period of {release['resets']}"
    target = release["target"]
    times = " times the allowance" if release["auto"] else ""
    needed = (
        f"For noise of at most {number(target['error'])}{times}, the job needs rho = "
        f"{target['rho']:.4g} ({_figures(target)})."
    )
    return "\n".join(
        [
            heading,
            paragraphs(_facts(release, unit), "  "),
            *(f"    {line}" for line in _error_table(release, command)),
            paragraphs([needed], "  "),
        ]
    )


def _facts(release: dict[str, Any], unit: Any) -> list[str]:
    """Words a release's budget, sensitivity, state, threshold, allowance and error."""
    state = f"at most {_size(release['state_bytes'])}"
    if release["bytes_per_key"]:
        state = f"at most {release['bytes_per_key']:,} bytes and the text, for each such key"
        if release["selects_each_period"]:
            state += " until its period ends"
    facts = [
        f"Budget: {100 * release['share']:.3g}% of the job's, rho = {release['rho']:.4g}.",
        f"Sensitivity: {number(release['sensitivity'])}, the most that what is protected can "
        "move the cells, in L2 norm.",
        f"Shape: {_shape(release['shape'])}. State: {state}.",
        *release["changes"],
    ]
    if release["auto"]:
        # These go straight after the sentence on the budget.
        facts[1:1] = _auto_facts(release["auto"], unit["field"])
    if release["thresholds"]:
        when = "once its noisy count since the start"
        if release["selects_each_period"]:
            when = "for the rest of a period once its noisy count in that period"
        facts.append(
            f"Threshold: a key is published {when} reaches "
            f"{_by_step(release['thresholds'], 'count')}."
        )
        if release["auto"]:
            facts[-1] += " That too is for an allowance of 1, and grows about in proportion to it."
    allowance = release["allowance"]
    if allowance and not release["auto"]:
        facts.append(_kept_whole(allowance, unit["field"]))
    # A mean's error depends on its number of events, so the words say which example is meant.
    example = f" of {release['errors'][0]['query']}" if release["is_example"] else ""
    if release["by_step"]:
        facts.append(f"Error{example}: {_by_step(release['by_step'], 'stddev')}.")
    elif allowance and _period_and_total(allowance):
        facts.append(f"Error{example}: up to {_period_and_total(allowance)}.")
    if release["refresh_every"] > 1:
        facts.append(f"Answers lag by up to {counted(release['refresh_every'] - 1, 'step')}.")
    if release["note"]:
        facts.append(release["note"])
    return facts


def _auto_facts(auto: dict[str, Any], field: str) -> list[str]:
    """Says what choosing the allowance from the data costs, and how many units it needs.

    Noise goes as 1 / sqrt(rho), so spending a share s on the choice multiplies it by (1 - s)^-0.5.
    """
    steps = ", ".join(f"{step:,}" for step in auto["first_looks"][:_SHOWN])
    return [
        f"Allowance: chosen from the data. That costs rho = {auto['rho']:.4g}, "
        f"{auto['share']:.0%} of this release's, and {(1 - auto['share']) ** -0.5 - 1:.0%} more "
        f"noise. In the first term it is chosen at these steps: {steps}. It needs at "
        f"least about {auto['fewest_units']:,} different `{field}` in the first step.",
        "The figures below are for an allowance of 1. Multiply each error by the allowance that "
        "is chosen, which is about what a busy unit adds to one key in a period.",
    ]


def _error_table(release: dict[str, Any], command: bool) -> list[str]:
    errors = release["errors"]
    columns = {"query": "query", "size": "true size", "stddev": "error", "within_95": "95% within"}
    if release["shape"]["sketches"]:
        columns["collisions"] = "collisions"
    if release["auto"]:
        columns["stddev"] = "error / allowance"
    columns["rho_for_target"] = f"rho for {number(release['target']['error'])}"
    shown = [key for key in columns if key in errors[0]]
    rows = [[error[key] for key in shown] for error in errors[:_SHOWN]]
    lines = table([columns[key] for key in shown], rows).splitlines()
    if len(errors) > _SHOWN:
        where = ", which `--json` lists" if command else ""
        lines.append(f"and {len(errors) - _SHOWN:,} more{where}")
    return lines


def _by_step(points: list[dict[str, Any]], figure: str) -> str:
    return "; ".join(
        f"{number(each[figure])} at step {each['step']:,}"
        + (f" ({each['time'][:10]})" if each["time"] else "")
        for each in points
    )


def _kept_whole(allowance: dict[str, Any], field: str) -> str:
    """Says in an example how much a unit can add without losing any of it to its allowance.

    The flags of `allowance` pick the example:

    - `once_per_key`: the release counts distinct units, so the example is a number of keys.
    - `by_amount`: an event is charged by the size of its value, as in a sum.
    - `keys_apart`: charges to different keys add in squares, so an allowance of a covers a events
      on one key, or one event on each of a^2 keys.
    - `carried_over`: what a unit leaves unused in one period can be spent later.
    """
    amount = allowance["amount"]
    can_save_up = allowance["carried_over"]
    when = f"in every period of {allowance['per']}" if allowance["periods"] > 1 else "in all"
    if allowance["in_each_window"]:
        when = "in every window"
    if allowance["once_per_key"] and amount >= 1:
        # The 1e-9 keeps rounding error from turning an exact square into one less.
        keys = math.floor(amount**2 * (1 + 1e-9) if allowance["keys_apart"] else amount)
        more = " One that skips periods may be on more." if can_save_up else ""
        return f"Kept whole: a `{field}` that is on {counted(keys, 'key')} {when}.{more}"
    if allowance["by_amount"]:
        what = f"values whose sizes add up to {amount:,.10g}"
    elif amount >= 1:
        what = counted(
            math.floor(amount), "different value" if allowance["different_values"] else "event"
        )
    else:
        # An allowance below 1 must be saved up. Periods add in squares, so that takes 1 / amount^2
        # of them.
        what = "1 event"
        when = f"after every {math.ceil(amount**-2):,} periods"
    if not allowance["keys_apart"]:
        more = " One that skips periods may add more." if can_save_up else ""
        return f"Kept whole: a `{field}` that adds {what} {when}, over all keys together.{more}"
    or_skips = ", or skips periods," if can_save_up else ""
    return (
        f"Kept whole: a `{field}` that adds {what} to one key {when}. One that spreads over "
        f"keys{or_skips} may add more."
    )


def _period_and_total(allowance: dict[str, Any]) -> str:
    """Words the error over one period and over all steps. Returns "" if neither applies."""
    period = allowance["period_stddev"]
    total = allowance["total_stddev"]
    parts = []
    if period is not None and (allowance["periods"] > 1 or total is None):
        parts.append(f"{number(period)} for one period")
    if total is not None:
        parts.append(f"{number(total)} for the running total at the last step")
    return ", and ".join(parts)


def _figures(stated: dict[str, float]) -> str:
    if stated["delta"] == 1:
        return "no guarantee"
    return f"epsilon = {stated['epsilon']:.15g}, delta = {stated['delta']:.15g}"


def _shape(shape: dict[str, Any]) -> str:
    if "cells_per_key" in shape:
        return f"{counted(shape['cells_per_key'], 'cell')} for each key that occurs"
    parts = []
    if arrays := shape["plain_arrays"]:
        parts.append(counted(arrays, "plain array"))
    if sketches := shape["sketches"]:
        size = f"{shape['rows']} x {shape['width']:,}"
        noun = "sketches" if sketches > 1 else "sketch"
        parts.append(f"{sketches:,} {noun} of {size}")
    basis = f", in the {shape['basis']} basis" if "basis" in shape else ""
    return f"{counted(shape['cells'], 'cell')} in {' and '.join(parts)}{basis}"


def _size(count: int) -> str:
    """Formats a number of bytes."""
    power = min((len(str(count)) - 1) // 3, 3)
    return f"{number(count / 1000**power)} {('bytes', 'kB', 'MB', 'GB')[power]}"
