"""A job's summary in plain words."""

import math
from collections.abc import Sequence
from typing import Any

from fastgame_beam.core.prose import counted, number, paragraphs, table

_SHOWN = 20


def describe(summary: dict[str, Any], *, command: bool = True, budgets: Sequence[str] = ()) -> str:
    """It names the keys and flags of the `command`, or else a composite's arguments."""
    steps, unit, releases = summary["steps"], summary["unit"], summary["releases"]
    length = f"{steps['count']:,} of {steps['every']}" if steps["count"] else steps["every"]
    zone = f" in {steps['timezone']}" if "timezone" in steps else ""
    found = any(release["bytes_per_key"] for release in releases.values())
    opening = [
        summary["guarantee"],
        f"Steps: {length}{zone}, from {steps['start']}{', with no end' * (not steps['count'])}. "
        f"Noise: {summary['mechanism']}. State: at most {_size(summary['state_bytes'])}, besides "
        f"{'discovered keys and ' * found}events that wait for their step.",
        *budgets,
        *(
            f"`{name}` was retired after step {step:,}, and its budget stays spent."
            for name, step in summary["retired"].items()
        ),
    ]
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
    closing = [
        "An error is the standard deviation of the noise, at the step where it is largest. It "
        "leaves out what clipping and a unit's limit remove: `fastgame evaluate` measures that on "
        "test data. Each rho needed is the whole job's, at the same shares and shapes."
    ]
    if not steps["count"]:
        closing.append("With no end, the largest error is that of the first hundred years.")
    if any(release["shape"]["sketches"] for release in releases.values()):
        counts = sorted({release["expected_events"] for release in releases.values()})
        events = " or ".join(f"{count:,}" for count in counts)
        closing.append(
            "Collisions are about the most that hashing adds to that error with "
            f"{events} events (`{'input.' * command}expected_events`), and are often far "
            "less. A wider sketch lowers them, and a larger rho does not."
        )
    closing += [f"Note: {note}" for note in summary["notes"]]
    parts = [_release(name, release, unit, command) for name, release in releases.items()]
    return "\n\n".join([paragraphs(opening), *parts, paragraphs(closing)])


def _release(name: str, release: dict[str, Any], unit: Any, command: bool) -> str:
    target, errors = release["target"], release["errors"]
    window = f" over the last {release['window']}" * bool(release["window"])
    window += f" in each period of {release['resets']}" * bool(release["resets"])
    state = f"at most {_size(release['state_bytes'])}"
    if release["bytes_per_key"]:
        state = f"at most {release['bytes_per_key']:,} bytes and the text, for each such key"
    facts = [
        f"Budget: {100 * release['share']:.3g}% of the job's, rho = {release['rho']:.4g}.",
        f"Sensitivity: {number(release['sensitivity'])}, the most that what is protected can "
        "move the cells, in L2 norm.",
        f"Shape: {_shape(release['shape'])}. State: {state}.",
        *release["changes"],
    ]
    if release["thresholds"]:
        facts.append(
            "Threshold: a key is published once its noisy count since the start reaches "
            f"{_by_step(release['thresholds'], 'count')}."
        )
    if allowance := release["allowance"]:
        facts.append(_kept_whole(allowance, unit["field"]))
    first = f" of {errors[0]['query']}" * (release["kind"] == "means")
    if release["by_step"]:
        facts.append(f"Error{first}: {_by_step(release['by_step'], 'stddev')}.")
    elif allowance:
        facts.append(f"Error{first}: up to {_period_and_total(allowance)}.")
    if release["refresh_every"] > 1:
        facts.append(f"Answers lag by up to {counted(release['refresh_every'] - 1, 'step')}.")
    facts += filter(None, [release["note"]])
    columns = {"query": "query", "size": "true size", "stddev": "error", "within_95": "95% within"}
    if release["shape"]["sketches"]:
        columns["collisions"] = "collisions"
    columns["rho_for_target"] = f"rho for {number(target['error'])}"
    shown = [key for key in columns if key in errors[0]]
    rows = [[error[key] for key in shown] for error in errors[:_SHOWN]]
    lines = table([columns[key] for key in shown], rows).splitlines()
    if len(errors) > _SHOWN:
        lines.append(f"and {len(errors) - _SHOWN:,} more" + ", which `--json` lists" * command)
    needed = (
        f"For noise of at most {number(target['error'])}, the job needs rho = "
        f"{target['rho']:.4g} ({_figures(target)})."
    )
    body = [paragraphs(facts, "  "), *(f"    {line}" for line in lines), paragraphs([needed], "  ")]
    return "\n".join([f"{name}: {release['kind']}{window}", *body])


def _by_step(points: list[dict[str, Any]], figure: str) -> str:
    return "; ".join(
        f"{number(each[figure])} at step {each['step']:,}"
        + (f" ({each['time'][:10]})" if each["time"] else "")
        for each in points
    )


def _kept_whole(allowance: dict[str, Any], field: str) -> str:
    amount, saves = allowance["amount"], allowance["carried_over"]
    when = f"in every period of {allowance['per']}" if allowance["periods"] > 1 else "in all"
    if allowance["once_per_key"] and amount >= 1:
        keys = math.floor(amount**2 * (1 + 1e-9) if allowance["keys_apart"] else amount)
        more = " One that skips periods may be on more." * saves
        return f"Kept whole: a `{field}` that is on {counted(keys, 'key')} {when}.{more}"
    what, whole = f"values whose sizes add up to {amount:,.10g}", math.floor(amount)
    if not allowance["by_amount"]:
        what = counted(whole, "event")
        if not whole:
            what, when = "1 event", f"after every {math.ceil(amount**-2):,} periods"
    if not allowance["keys_apart"]:
        more = " One that skips periods may add more." * saves
        return f"Kept whole: a `{field}` that adds {what} {when}, over all keys together.{more}"
    return (
        f"Kept whole: a `{field}` that adds {what} to one key {when}. One that spreads over "
        f"keys{', or skips periods,' * saves} may add more."
    )


def _period_and_total(allowance: dict[str, Any]) -> str:
    period, total = allowance["period_stddev"], allowance["total_stddev"]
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
        parts.append(f"{sketches:,} sketch{'es' * (sketches > 1)} of {size}")
    basis = f", in the {shape['basis']} basis" if "basis" in shape else ""
    return f"{counted(shape['cells'], 'cell')} in {' and '.join(parts)}{basis}"


def _size(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 3)
    return f"{number(count / 1000**power)} {('bytes', 'kB', 'MB', 'GB')[power]}"
