"""Refuses keys that may or may not be the same, such as 250.10 in CSV and in Parquet.

In CSV `250.10` is text, since it may be a code, and in Parquet it is the number 250.1. No rule
suits both, and keys fix the cells of running jobs, so the job must say which it means.
"""

import functools
import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.events.extraction import Feed
from fastgame_beam.transforms.inputs.events.feed_keys import key_fields
from fastgame_beam.transforms.inputs.quality.usability import under
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.key_types import NO_TEXT, PADDED, is_number, plainest
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.where import OneOf
from fastgame_beam.transforms.planning.job_plan import Plan

_FORM, _NEAR = "key form: ", "near miss: "


def count_spellings(plan: Plan, feeds: Sequence[Feed], batch: Batch) -> Counter[str]:
    """The forms of a batch's keys, and the keys that miss a wanted one by their spelling alone."""
    tally: Counter[str] = Counter()
    types = dict(batch.input.types)
    for feed in feeds:
        for name in key_fields(feed.key):
            for form in () if name in types else _forms(batch, name, feed):
                tally[_FORM + json.dumps([feed.label, name, form])] += 1
        for name, wanted in _wanted(plan, feed):
            if types.get(name) == "text":
                continue
            for key, meant, typed in _near_misses(batch, name, wanted):
                tally[
                    _NEAR + json.dumps([feed.label, name, key, meant, typed or name in types])
                ] += 1
    return tally


def _forms(batch: Batch, name: str, feed: Feed) -> Iterator[str]:
    column = batch.stored(name)
    if isinstance(column, list) or pa.types.is_decimal(column.type):
        values = columns.python_values(column)
        if set(map(type, values)) <= {str, int, type(None)}:
            return
        found = np.array([is_number(v) and "." in (key_text(v) or "") for v in values], bool)
    elif pa.types.is_floating(column.type):
        found = np.floor(numbers := columns.filled(column)) < numbers
    elif batch.input.delimiter and column.type == pa.string():
        if pc.any(pc.match_substring(column, ".")).as_py():
            yield from ["padded"] * bool(
                (columns.matches(column, PADDED) & feed.where.mask(batch)).any()
            )
        return
    else:
        return
    if found.any() and (found & feed.where.mask(batch)).any():
        yield "fraction"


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


def _near_misses(batch: Batch, name: str, wanted: OneOf) -> set[tuple[str, str, bool]]:
    meant = {plainest(key): key for key in wanted.keys if NO_TEXT.fullmatch(key)}
    missed: Mask = batch.keys(name)[1] & ~wanted.mask(batch, name)
    found = set()

    def note(value: object) -> bool:
        if (alike := meant.get(plainest(key := key_text(value) or ""))) is not None:
            found.add((key, alike, is_number(value) and "." in key))
        return False

    columns.each_distinct(columns.take(batch.column(name), np.flatnonzero(missed)), note)
    return found


def _remedy(name: str, listed: str) -> str:
    if "." not in listed:
        return f"If it is a boolean, set `types: {{{name}: boolean}}`; if it is not, `text`."
    type = "number" if plainest(listed) == listed else f"decimal({len(listed.partition('.')[2])})"
    return f"If they are numbers, set `types: {{{name}: {type}}}` in `input`; if codes, `text`."


def check_near_misses(tally: Counter[str]) -> list[str]:
    """Refuses a wanted key that its field cannot hold, or never does. Returns notices of others."""
    notices = {}
    for label, name, key, meant, typed in sorted(map(json.loads, under(_NEAR, tally))):
        said = (
            f"`{name}` holds {key}, which is not the key {meant} of {label}. {_remedy(name, meant)}"
        )
        if typed or not tally[f"counted in {label}"]:
            raise FastGameError(f"{said} Nothing was published.")
        notices[label, name] = said
    return list(notices.values())


def check_forms(
    sources: Iterable[tuple[Input, Sequence[Feed]]],
    tally: Mapping[str, int],
    earlier: Collection[str],
) -> list[str]:
    """Refuses a release whose keys come both as numbers and as text that ends in a spare zero.

    Returns the forms to remember: those of `earlier` runs and of this one.
    """
    forms = sorted({*earlier, *under(_FORM, tally)})
    seen: dict[tuple[str, int], dict[str, str]] = {}
    for input, feeds in sources:
        for feed in feeds:
            for place, name in enumerate(key_fields(feed.key)):
                for form in () if name in dict(input.types) else ("padded", "fraction"):
                    if json.dumps([feed.label, name, form]) in forms:
                        seen.setdefault((feed.release, place), {})[form] = name
    for (release, _), names in seen.items():
        if len(names) == 2:
            types = ", ".join(f"{name}: number" for name in sorted(set(names.values())))
            raise FastGameError(
                f"The keys of `{release}` come as numbers in `{names['fraction']}`, such as 250.1, "
                f"and as CSV text in `{names['padded']}`, such as 250.10, which is another key. "
                f"Nothing was published. If they are numbers, set `types: {{{types}}}` in `input`, "
                "or `decimal(2)` to keep listed or counted keys of two places; if codes, `text`."
            )
    return forms
