"""Finds keys that may or may not be the same, such as 250.10 in CSV and in Parquet.

In CSV `250.10` is text, since it may be a code, and in Parquet it is the number 250.1. No rule
suits both, and keys fix the cells of running jobs, so the job must say which it means.
"""

import functools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.inputs.events.feed_keys import key_fields
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.inputs.quality.evidence import Check, Evidence, Observer, Subject
from fastgame_beam.transforms.inputs.quality.stop_rule import Problem
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.key_types import NO_TEXT, PADDED, is_number, plainest
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import OneOf
from fastgame_beam.transforms.planning.job_plan import Plan

# The forms of a key: CSV text that ends in a spare zero, and a number with a fraction. A job's
# state stores these words.
_PADDED, _FRACTION = "padded", "fraction"
# The variants of a near miss: the field's type cannot hold the wanted key, or it could.
_IMPOSSIBLE, _POSSIBLE = "impossible", "possible"
_NEARLY_ALL = 0.9


def observe_spellings(observer: Observer, plan: Plan, feed: Feed) -> None:
    """Notes the forms of a feed's keys, and those that miss a wanted key by spelling alone."""
    batch = observer.batch
    types = dict(batch.input.types)
    for name in key_fields(feed.key):
        if name not in types and (found := _form_of(batch, name)):
            form, rows = found
            subject = Subject(Check.KEY_FORM, field=name, feed=feed.label, variant=form)
            observer.note_odd(subject, rows & feed.where.mask(batch))
    for name, wanted in _wanted(plan, feed):
        if types.get(name) != "text":
            _observe_near_misses(observer, feed, name, wanted)


def _form_of(batch: Batch, name: str) -> tuple[str, Mask] | None:
    """The one form that a column's keys could have, and the rows that have it."""
    column = batch.stored(name)
    if batch.input.delimiter and isinstance(column, list):
        # One unreadable cell makes a CSV column a list, and must not hide the form of the others.
        column = columns.as_texts(column)
    if isinstance(column, list) or pa.types.is_decimal(column.type):
        values = columns.python_values(column)
        if set(map(type, values)) <= {str, int, type(None)}:
            return None
        return _FRACTION, np.array([*map(_is_fraction, values)], bool)
    if pa.types.is_floating(column.type):
        numbers = columns.filled(column)
        return _FRACTION, np.floor(numbers) < numbers
    is_csv_text = batch.input.delimiter and column.type == pa.string()
    if is_csv_text and pc.any(pc.match_substring(column, ".")).as_py():
        return _PADDED, columns.matches(column, PADDED)
    return None


def _is_fraction(value: object) -> bool:
    return is_number(value) and "." in (key_text(value) or "")


def _wanted(plan: Plan, feed: Feed) -> Iterator[tuple[str, OneOf]]:
    """The keys that a feed's filter or release lists, where they could be spelled otherwise."""
    sketch = plan.named(feed.release).release.sketch
    lists = [(name, one) for name, one in feed.where.conditions if isinstance(one, OneOf)]
    if isinstance(feed.key, str):
        lists.append((feed.key, _doubtful(getattr(sketch, "keys", ()))))
    return ((name, one) for name, one in lists if any(map(NO_TEXT.fullmatch, one.keys)))


@functools.lru_cache(maxsize=64)
def _doubtful(keys: tuple[str, ...]) -> OneOf:
    listed = "\n".join(keys)
    spelled = re.findall(f"(?m)^(?:{NO_TEXT.pattern})$", listed)
    # A key that is listed too, such as `1` beside `true`, misses nothing.
    spelled += re.findall("(?mi)^(?:[tfyn01]|yes|no)$", listed) if spelled else []
    return OneOf(tuple(spelled))


def _observe_near_misses(observer: Observer, feed: Feed, name: str, wanted: OneOf) -> None:
    batch = observer.batch
    meant = {plainest(key): key for key in wanted.keys if NO_TEXT.fullmatch(key)}
    matched = wanted.mask(batch, name)
    missed = np.flatnonzero(batch.keys(name)[1] & ~matched)
    values = columns.take(batch.column(name), missed)
    is_near = columns.each_distinct(values, lambda value: plainest(key_text(value) or "") in meant)
    near, values = missed[is_near], columns.take(values, np.flatnonzero(is_near))
    impossible = columns.each_distinct(values, _is_fraction) | (name in dict(batch.input.types))

    observer.note_sound(Subject(Check.NEAR_MISS, "", name, feed.label, _POSSIBLE), matched)
    for variant, found in ((_IMPOSSIBLE, near[impossible]), (_POSSIBLE, near[~impossible])):
        if len(found):
            rows = np.zeros(len(batch), bool)
            rows[found] = True
            first = columns.python_values(columns.take(batch.column(name), found[:1]))[0]
            key = key_text(first) or ""
            listed = meant[plainest(key)]
            example = (
                f"`{name}` holds {key}, which is not the key {listed} of {feed.label}. "
                f"{_remedy(name, listed)}"
            )
            subject = Subject(Check.NEAR_MISS, "", name, feed.label, variant)
            observer.note_odd(subject, rows, "", example)


def _remedy(name: str, listed: str) -> str:
    if "." not in listed:
        return f"If it is a boolean, set `types: {{{name}: boolean}}`; if it is not, `text`."
    type = "number" if plainest(listed) == listed else f"decimal({len(listed.partition('.')[2])})"
    return f"If they are numbers, set `types: {{{name}: {type}}}` in `input`; if codes, `text`."


def near_miss_problems(evidence: Evidence, tally: Tally) -> Iterator[Problem]:
    """A near miss is doubtful if its field cannot hold the wanted key, or never does."""
    for subject, seen in evidence.of(Check.NEAR_MISS).items():
        if seen.odd:
            impossible = subject.variant == _IMPOSSIBLE
            yield Problem(
                seen.examples[seen.main_cause],
                doubtful=impossible or not tally.feed(subject.feed).counted,
                excess=seen.excess(0 if impossible else _NEARLY_ALL),
            )


class KeyForms:
    """How many units have had keys in each form, in this run and in the fullest run so far."""

    def __init__(self, evidence: Evidence, stored: Sequence[str]) -> None:
        """`stored` is what `stored()` gave after the last run."""
        self._now = {
            (subject.feed, subject.field, subject.variant): round(seen.odd_units)
            for subject, seen in evidence.of(Check.KEY_FORM).items()
        }
        self._most = dict(self._now)
        for label, name, form, *units in map(json.loads, stored):  # format 2 has no count
            self._most[label, name, form] = max(self._now.get((label, name, form), 0), *units, 0)

    def stored(self) -> list[str]:
        return sorted(json.dumps([*place, units]) for place, units in self._most.items())

    def problems(self, sources: Sequence[tuple[Input, Sequence[Feed]]]) -> Iterator[Problem]:
        """One for each pair of fields that give one part of a release's keys in both forms."""
        fields: defaultdict[tuple[str, int], list[tuple[str, str]]] = defaultdict(list)
        for input, feeds in sources:
            for feed in feeds:
                for part, name in enumerate(key_fields(feed.key)):
                    if name not in dict(input.types):
                        fields[feed.release, part].append((feed.label, name))
        for (release, _), places in fields.items():
            for text in ((*place, _PADDED) for place in places):
                for number in ((*place, _FRACTION) for place in places):
                    if text in self._most and number in self._most:
                        yield self._problem(release, text, number)

    def _problem(
        self, release: str, text: tuple[str, str, str], number: tuple[str, str, str]
    ) -> Problem:
        """It needs a crowd in each form, and one of the two in this run."""
        units = max(
            min(self._now.get(text, 0), self._most[number]),
            min(self._now.get(number, 0), self._most[text]),
        )
        text_field, number_field = text[1], number[1]
        types = ", ".join(f"{name}: number" for name in sorted({text_field, number_field}))
        return Problem(
            f"The keys of `{release}` come as numbers in `{number_field}`, such as 250.1, and as "
            f"CSV text in `{text_field}`, such as 250.10, which is another key. If they are "
            f"numbers, set `types: {{{types}}}` in `input`, or `decimal(2)` to keep listed or "
            "counted keys of two places; if codes, `text`.",
            doubtful=True,
            excess=units - CROWD,
        )
