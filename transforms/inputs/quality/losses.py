"""Refuses files of which too much cannot be read, and says what the first such value is.

Counts go into a run's tally. They decide whether the whole run is refused, and never how a record
is read. Like the refusal, they are secret.
"""

import json
import re
import reprlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text, unwrapped
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.inputs.events.feed_keys import key_fields
from fastgame_beam.transforms.inputs.quality.usability import ENOUGH_TO_JUDGE, under
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.number_columns import CURRENCY
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import Between, OneOf, Where
from fastgame_beam.transforms.planning.job_plan import Plan

_LOSS, _NULLS, _CURRENCY = "loss: ", "nulls: ", "currency: "
_RECORDS = "records"
SEEN = "values in: "
_NO_VALUE = {"", "na", "n/a", "nan", "null", "none", "-"}


def accept_loss(share: float = 1) -> str:
    """The end of a refusal: the setting that lets a run go on without a share of its records."""
    least = min(1, -(-share * 100 // 1) / 100)
    return f"Nothing was published. To accept the loss, set `max_rejected: {least:g}` on the input."


class _Sieve:
    """Tallies, for one batch, how many of its records or values can be read and how many not."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.tally = batch, Counter[str]()

    def add(self, subject: str, count: Any, problem: str = "", example: str = "") -> None:
        if count:
            self.tally[_LOSS + json.dumps([self.batch.source, subject, problem, example])] += int(
                count
            )

    def sift(self, subject: str, rows: Mask, good: Mask, name: str | None, noun: str) -> Mask:
        if name is not None and len(bad := np.flatnonzero(rows & ~good)):
            example = _example(self.batch, name, int(bad[0]), noun)
            self.add(subject, len(bad), f"no usable {noun} in `{name}`", example)
        return rows & good

    def timed_records(self) -> Mask:
        batch = self.batch
        for place, reason in batch.faults[:1]:
            hint = " Check `delimiter`, `quoting` and `columns`." * ("cell" in reason)
            self.add(_RECORDS, len(batch.faults), "their form", f"At {place}: {reason}.{hint}")
        every = np.ones(len(batch), bool)
        return self.sift(_RECORDS, every, batch.times()[1], batch.input.time, "time")


def count_untimed(batch: Batch) -> Counter[str]:
    """`count_losses`, where nothing is known of a record's use."""
    sieve = _Sieve(batch)
    sieve.add(_RECORDS, np.count_nonzero(sieve.timed_records()))
    return sieve.tally


def count_losses(plan: Plan, feeds: Sequence[Feed], batch: Batch, *, clean: bool) -> Counter[str]:
    """What `check_losses` needs of a batch. A null is no loss, except in a time, sign or unit.

    `clean` says that no record was rejected, so that values need no second reading.
    """
    sieve, input = _Sieve(batch), batch.input
    rows = sieve.sift(_RECORDS, sieve.timed_records(), batch.signs() != 0, input.sign, "sign")
    if plan.unit is not None:
        rows = sieve.sift(_RECORDS, rows, batch.keys(plan.unit)[1], plan.unit, "unit")
    sieve.add(_RECORDS, np.count_nonzero(rows))
    for feed in feeds:
        for name, noun, chosen, good in _uses(plan, feed, batch, rows, clean):
            subject = f"values of `{name}` for {feed.label}"
            sieve.tally[SEEN + name] += int(np.count_nonzero(good))
            if (chosen & ~good).any():
                sieve.tally[_NULLS + json.dumps([batch.source, subject])] += 1
                chosen = chosen & (good | _has_value(batch.stored(name), ~good & chosen))
            sieve.add(subject, np.count_nonzero(sieve.sift(subject, chosen, good, name, noun)))
            if noun == "number" and name not in dict(input.types):
                signs = _currencies(batch.stored(name), chosen & good)
                sieve.tally.update(_CURRENCY + json.dumps([name, sign]) for sign in signs)
    return sieve.tally


def has_losses(tally: Counter[str]) -> bool:
    """Whether `check_losses` could have anything to say of the files in a tally."""
    return bool(under(_NULLS, tally)) or any(json.loads(key)[2] for key in under(_LOSS, tally))


def _uses(
    plan: Plan, feed: Feed, batch: Batch, rows: Mask, clean: bool
) -> Iterator[tuple[str, str, Mask, Mask]]:
    """Each field that a feed reads, as what, in which rows, and where it can."""
    ranges = {name: one for name, one in feed.where.conditions if not isinstance(one, OneOf)}
    others = Where(tuple(pair for pair in feed.where.conditions if pair[0] not in ranges))
    rows = rows & others.mask(batch)
    for name, _ in others.conditions:
        yield name, "key", np.ones(len(batch), bool), batch.keys(name)[1]
    for name, one in ranges.items():
        if isinstance(one, Between):
            yield name, "number", rows, np.isfinite(batch.numbers(name))
        else:
            yield name, "time", rows, batch.times_in(name)[1]
    rows = rows & feed.where.mask(batch) if ranges else rows
    for name in key_fields(feed.key):
        yield name, "key", rows, batch.keys(name)[1]
    sketch = plan.named(feed.release).release.sketch
    for name in feed.values:
        good = rows if clean else sketch.read_value(batch, name)[1]
        yield name, sketch.value_noun.removeprefix("finite "), rows, good


def _has_value(column: columns.Column, rows: Mask) -> Mask:
    """Which of some rows hold anything but a null, or a usual word for one."""

    def is_value(value: Any) -> bool:
        value = unwrapped(value)
        word = str(value).strip().lower() if isinstance(value, str | float) else None
        return value is not None and word not in _NO_VALUE

    found = rows & columns.present(column)
    found[found] = columns.each_distinct(columns.take(column, np.flatnonzero(found)), is_value)
    return found


def _currencies(column: columns.Column, rows: Mask) -> list[str]:
    if not (str in set(map(type, column)) if isinstance(column, list) else columns.is_text(column)):
        return []
    texts = columns.as_texts(column).filter(rows)
    texts = texts.filter(pc.match_substring_regex(texts, CURRENCY))
    return pc.extract_regex(texts, f"(?P<sign>{CURRENCY})").field(0).unique().to_pylist()


def _example(batch: Batch, name: str, row: int, noun: str) -> str:
    value = columns.python_values(batch.stored(name)[row : row + 1])[0]
    place = batch.position(row)
    if value is None:
        return f"At {place} it is missing."
    shown = reprlib.repr(value) if isinstance(value, dict | list) else repr(key_text(value))
    return f"At {place} it is {shown:.80}. {_hint(batch.input, name, value, noun)}".strip()


def _hint(input: Input, name: str, value: Any, noun: str) -> str:
    if isinstance(value, dict) and value and noun in ("time", "key", "unit", "number", "sign"):
        return f"Name one of its parts, as in `{name}.{repr(str(next(iter(value))))[1:-1]:.40}`."
    if noun == "time":
        if re.fullmatch(r"\d\d?:\d\d.{0,12}", key_text(value) or ""):
            return f"If another field has the date, name both, as in `time: [date, {name}]`."
        if input.time_unit and re.fullmatch(r"[-+.\d]+", key_text(value) or ""):
            return "Check `time_unit`."
        return "Give its pattern in `time_format`, which takes a list, as in `['%d/%m/%Y %H:%M']`."
    if noun != "number" or not isinstance(value, str):
        return ""
    if input.envelope and re.fullmatch(r"[A-Za-z0-9+/]+=*", value) and not len(value) % 4:
        return (
            "That may be a decimal in base64, whose scale only a schema gives: set "
            "`decimal.handling.mode=string` in the connector, or have it write schemas."
        )
    return "A number has no unit or words: check `decimal`, or list the text in `missing`."


@dataclass
class _Account:
    read: int = 0
    lost: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)


def check_losses(input: Input, tally: Counter[str], *, first: bool) -> list[str]:
    """Refuses a file that loses more than `max_rejected`. Returns notices of smaller losses.

    A topic cannot be mended, so there a few bad messages stop only a `first` run that has no other.
    """
    accounts: defaultdict[tuple[str, str], _Account] = defaultdict(_Account)
    for key, count in under(_LOSS, tally).items():
        file, subject, problem, example = json.loads(key)
        if problem:
            accounts[file, subject].lost[problem] += count
            accounts[file, subject].examples.setdefault(problem, example)
        else:
            accounts[file, subject].read += count
    notices: dict[tuple[str, str], str] = {}
    for (file, subject), account in sorted(accounts.items()):
        if lost := account.lost.total():
            ((problem, _),), total = account.lost.most_common(1), lost + account.read
            said = (
                f"{file}: {lost:,} of {total:,} {subject} cannot be read, most for {problem}. "
                f"{account.examples[problem]}"
            )
            judged = not input.live or total >= ENOUGH_TO_JUDGE or (first and not account.read)
            if judged and lost / total > input.max_rejected:
                raise FastGameError(f"{said} {accept_loss(lost / total)}")
            notices.setdefault((subject, problem), said)
    for file, subject in sorted(map(json.loads, under(_NULLS, tally))):
        if (file, subject) not in accounts:
            said = f"{file} has no {subject}. Check that the field was not renamed."
            notices.setdefault((subject, ""), said)
    _check_currencies(tally)
    return list(notices.values())


def _check_currencies(tally: Counter[str]) -> None:
    signs: dict[str, str] = {}
    for name, sign in sorted(map(json.loads, under(_CURRENCY, tally))):
        if signs.setdefault(name, sign) != sign:
            raise FastGameError(
                f"`{name}` has amounts in both {signs[name]} and {sign}. Nothing was published. "
                f"Convert them, or if they add up as they stand, set `types: {{{name}: number}}`."
            )
