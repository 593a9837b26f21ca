"""Finds keys that may or may not be the same, such as 250.10 in CSV and in Parquet.

A key is a value that counts are grouped by. In CSV `250.10` is text, since it may be a code, and in
Parquet it is the number 250.1. Unnoticed, that would split one count in two, or leave a listed key
at zero. No rule suits both, and a running job's counters are tied to its keys' spellings, so the
job must say in `types` which it means. Two things suggest that it has not:

- A near miss: a record's key differs from one that the job lists only in its spelling, as `t` does
  from `true`, a UUID from its upper case, and a null from the text "null".
- Two forms: a statistic's keys come as numbers from one file and as padded text from another.

Nothing here changes how a record is read. It reports `Problem`s, which `stop_rule` judges. Once a
job has published, only a problem that touches a *crowd*, about 100 privacy units, stops it. A
*feed* is the part of an input that goes into one release (one published statistic).

Workers call `observe_spellings` on each batch. It notes the rows that show a fault as *odd*, and
those that speak against it as *sound*. `near_miss_problems` and `KeyForms` read the merged counts.
"""

import functools
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.sketches.key_lists import key_fields
from fastgame_beam.transforms.inputs.events.feed import Feed
from fastgame_beam.transforms.inputs.events.tally import Tally
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.inputs.quality.evidence import Check, Evidence, Observer, Subject
from fastgame_beam.transforms.inputs.quality.stop_rule import NO_CROWD, Problem
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.key_types import NO_TEXT, PADDED, is_number, plainest
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.uuids import uuid_text, with_usual_uuids
from fastgame_beam.transforms.inputs.values.where import Not, OneOf
from fastgame_beam.transforms.planning.job_plan import Plan

# The forms of a key: CSV text that ends in a spare zero, and a number with a fraction. A job's
# state stores these words.
_PADDED, _FRACTION = "padded", "fraction"
# The variants of a near miss. Of a boolean or a fraction, it matters whether the field's type could
# hold the listed key at all.
_IMPOSSIBLE, _POSSIBLE, _UUID, _NULL = "impossible", "possible", "uuid", "null"
_NEARLY_ALL = 0.9
_YAML_NULLS = ("null", "Null", "NULL", "~", "")
_BOOLEAN_WORD = re.compile("[tfyn01]|yes|no", re.IGNORECASE)


class _Listed:
    """The keys that a job lists for one field, sorted by how a record could just miss them.

    `loose` has a filter's unquoted booleans and fractions, which match other spellings too.
    """

    def __init__(self, keys: Iterable[str], loose: frozenset[str] = frozenset()) -> None:
        self.keys = frozenset(keys)
        # The listed keys that spell a boolean or a fraction, such as `true` and `2.5`.
        typed = sorted(filter(NO_TEXT.fullmatch, self.keys))
        # Each boolean or fraction, by its plainest spelling.
        self.typed = {plainest(key): key for key in typed}
        # A key that is listed too, such as `1` beside `true`, misses nothing.
        words = filter(_BOOLEAN_WORD.fullmatch, self.keys) if typed else ()
        self.typed_condition = OneOf((*typed, *words), loose)
        # Each UUID, by its usual spelling.
        long = sorted(key for key in self.keys if len(key) >= 32)
        self.uuids = {usual: key for key in long if (usual := uuid_text(key))}

    @functools.cached_property
    def usual_uuids(self) -> Words:
        return fingerprints(list(self.uuids))[0]

    @functools.cached_property
    def fingerprints(self) -> Words:
        return fingerprints(list(self.keys), as_written=True)[0]


def observe_spellings(observer: Observer, plan: Plan, feed: Feed) -> None:
    """Notes the forms of a feed's keys, and those that miss a wanted key by spelling alone."""
    batch = observer.batch
    types = dict(batch.input.types)
    for name in key_fields(feed.key):
        if name not in types and (found := _form_of(batch, name)):
            form, rows = found
            subject = Subject(Check.KEY_FORM, field=name, feed=feed.label, variant=form)
            observer.note_odd(subject, rows & feed.where.mask(batch))
    for name, listed, negated in _listed_by(plan, feed):
        if listed.typed and types.get(name) != "text":
            _observe_typed_keys(observer, feed, name, listed)
        if listed.uuids and types.get(name) != "text":
            _observe_uuids(observer, feed, name, listed)
        if not negated and name not in dict(batch.input.null_as):
            _observe_nulls(observer, feed, name, listed)


def _form_of(batch: Batch, name: str) -> tuple[str, Mask] | None:
    """Which form a column's keys can have, `_PADDED` or `_FRACTION`, and the rows that have it.

    CSV text can only be padded, and typed numbers can only be fractions. Other columns give None.
    """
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


def _listed_by(plan: Plan, feed: Feed) -> Iterator[tuple[str, _Listed, bool]]:
    """Each field for which a feed's filter or release lists keys, and whether under a `not`."""
    for name, condition in feed.where.conditions:
        inner = condition.condition if isinstance(condition, Not) else condition
        if isinstance(inner, OneOf):
            yield name, _listed_in_filter(inner), isinstance(condition, Not)
    fields = key_fields(feed.key)
    keys = getattr(plan.named(feed.release).release.sketch, "keys", ())
    if fields and keys:
        for name, listed in zip(fields, _listed_in_release(keys, len(fields)), strict=True):
            yield name, listed, False


@functools.lru_cache(maxsize=128)
def _listed_in_filter(condition: OneOf) -> _Listed:
    return _Listed(condition.keys, condition.loose)


@functools.lru_cache(maxsize=128)
def _listed_in_release(keys: tuple[str, ...], fields: int) -> list[_Listed]:
    """For each field of the key, the values that it has among a release's keys."""
    if fields == 1:
        return [_Listed(keys)]
    # A key of several fields is stored as a JSON list.
    return [_Listed(values) for values in zip(*map(json.loads, keys), strict=True)]


def _observe_typed_keys(observer: Observer, feed: Feed, name: str, listed: _Listed) -> None:
    """Notes values such as `t` and `2.50`, where `true` or `2.5` is listed."""
    batch = observer.batch
    matched = listed.typed_condition.mask(batch, name)
    observer.note_sound(_near_miss(feed, name, _POSSIBLE), matched)

    def meant(value: object) -> str | None:
        return listed.typed.get(plainest(key_text(value) or ""))

    column = batch.column(name)
    # `missed` rows have a key that is not listed. `near` ones would match if they were respelt. A
    # match is `impossible` if the value is a typed number, or if `types` fixes its spelling.
    missed = np.flatnonzero(batch.keys(name)[1] & ~matched)
    near = missed[columns.each_distinct(columns.take(column, missed), lambda v: bool(meant(v)))]
    impossible = columns.each_distinct(columns.take(column, near), _is_fraction)
    impossible |= name in dict(batch.input.types)
    for variant, rows in ((_IMPOSSIBLE, near[impossible]), (_POSSIBLE, near[~impossible])):
        if len(rows):
            (found,) = batch.key_spellings(name, rows[:1])
            key = str(meant(found))
            _note_miss(
                observer, _near_miss(feed, name, variant), rows, found, key, _remedy(name, key)
            )


def _observe_uuids(observer: Observer, feed: Feed, name: str, listed: _Listed) -> None:
    """Notes UUIDs that are listed in another case or form."""
    batch = observer.batch
    words, valid = batch.keys(name)
    missed = np.flatnonzero(valid & ~columns.among(words, listed.fingerprints))
    values = with_usual_uuids(columns.take(batch.column(name), missed))
    near = np.flatnonzero(columns.among(columns.column_keys(values)[0], listed.usual_uuids))
    if len(near):
        usual = str(key_text(columns.python_values(columns.take(values, near[:1]))[0]))
        remedy = (
            f"If they are UUIDs, set `types: {{{name}: uuid}}` in `input` and list them as "
            f"{usual}; if their spelling matters, `text`."
        )
        subject = _near_miss(feed, name, _UUID)
        _note_miss(observer, subject, missed[near], "another spelling", listed.uuids[usual], remedy)


def _observe_nulls(observer: Observer, feed: Feed, name: str, listed: _Listed) -> None:
    """Notes nulls, where a key is listed that its author may have meant for them."""
    batch = observer.batch
    words = (*_YAML_NULLS, *batch.input.missing_cells)
    if not (keys := tuple(word for word in words if word in listed.keys)):
        return
    subject = _near_miss(feed, name, _NULL)
    nulls = ~columns.present(batch.stored(name))
    # `types: text` says that the key is meant as written, so its nulls are only mentioned.
    as_written = dict(batch.input.types).get(name) == "text"
    observer.note_sound(subject, OneOf(keys).mask(batch, name) | as_written)
    key = json.dumps(keys[0])
    remedy = (
        f"To count nulls under that key, set `null_as: {{{name}: {key}}}` in `input`; to leave "
        f"them out, `types: {{{name}: text}}`."
    )
    _note_miss(observer, subject, np.flatnonzero(nulls), "a null", key, remedy)


def _near_miss(feed: Feed, name: str, variant: str) -> Subject:
    return Subject(Check.NEAR_MISS, field=name, feed=feed.label, variant=variant)


def _note_miss(
    observer: Observer, subject: Subject, rows: Ints, found: str | None, key: str, remedy: str
) -> None:
    odd = np.zeros(len(observer.batch), bool)
    odd[rows] = True
    example = (
        f"`{subject.field}` holds {found}, which is not the key {key} of {subject.feed}. {remedy}"
    )
    observer.note_odd(subject, odd, "", example)


def _remedy(name: str, listed: str) -> str:
    if "." not in listed:
        return f"If it is a boolean, set `types: {{{name}: boolean}}` in `input`; if not, `text`."
    type = "number" if plainest(listed) == listed else f"decimal({len(listed.partition('.')[2])})"
    return f"If they are numbers, set `types: {{{name}: {type}}}` in `input`; if codes, `text`."


def near_miss_problems(evidence: Evidence, tally: Tally) -> Iterator[Problem]:
    """Yields a problem for each kind of near miss that some record had.

    It is `doubtful`, and so refuses a first run, if the field cannot hold the listed key, if no
    record matched that key, or if the miss is a UUID's. `excess` is how far the affected units
    exceed what would stop a later run.
    """
    for subject, seen in evidence.of(Check.NEAR_MISS).items():
        if not seen.odd:
            continue
        never_matched = not seen.sound
        if subject.variant in (_NULL, _UUID):
            # A running job may have had such records all along, so they never stop one.
            doubtful, excess = never_matched or subject.variant == _UUID, NO_CROWD
        elif subject.variant == _IMPOSSIBLE:
            doubtful, excess = True, seen.excess()
        else:
            doubtful = never_matched or not tally.feed(subject.feed).counted
            excess = seen.excess(_NEARLY_ALL)
        yield Problem(seen.examples[seen.main_cause], doubtful=doubtful, excess=excess)


class KeyForms:
    """How many units have had keys in each form, in this run and in the fullest run so far.

    The counts are kept between runs, since the two forms may arrive in different runs. Both dicts
    are keyed by the feed's label, the field and the form.
    """

    def __init__(self, evidence: Evidence, stored: Sequence[str]) -> None:
        """`stored` is what `stored()` gave after the last run."""
        self._now = {
            (subject.feed, subject.field, subject.variant): round(seen.odd_units)
            for subject, seen in evidence.of(Check.KEY_FORM).items()
        }
        self._most = dict(self._now)
        # An entry that was saved in the older format 2 has no count, so its `units` is empty.
        for label, name, form, *units in map(json.loads, stored):
            self._most[label, name, form] = max(self._now.get((label, name, form), 0), *units, 0)

    def stored(self) -> list[str]:
        return sorted(json.dumps([*place, units]) for place, units in self._most.items())

    def problems(self, sources: Sequence[tuple[Input, Sequence[Feed]]]) -> Iterator[Problem]:
        """One for each pair of fields that give one part of a release's keys in both forms."""
        # By release and position within its key: the feeds and fields that supply that part.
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
        """The problem of a field of padded text and a field of numbers that give the same key.

        To stop a later run it needs a crowd in each form, and one of the two in this run.
        """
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
