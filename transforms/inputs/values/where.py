"""Filters on records, and the proof that two of them share no record.

A `Where` has one condition for each of some fields. A condition reads its field as a key, a number
or a time, and holds for no value that cannot be read so.

`excludes` bears on privacy: a join whose sides share no record gets less noise. So it may miss a
proof, but must never give a false one, for any value of any type.

Every condition has the same methods. `mask` says which rows meet it, and `readable` which rows it
can read at all. `excludes` is true only if no value meets both conditions, and `describe` gives the
condition as JSON. A *key* is a value in its standard spelling, and its *fingerprint* is its hash.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fastgame_beam.core.compiled import Mask, Words
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.transforms.inputs.values.columns import (
    FIRST_TIME,
    LAST_TIME,
    among,
    each_distinct,
)
from fastgame_beam.transforms.inputs.values.key_types import NO_TEXT, is_number, plainest

if TYPE_CHECKING:
    from fastgame_beam.transforms.inputs.values.batch import Batch
    from fastgame_beam.transforms.inputs.values.spec import Input


@dataclass(frozen=True)
class OneOf:
    """Holds where a field, read as a key, is among `keys`.

    Attributes:
        keys: the spellings that match exactly.
        loose: those that a job file gave unquoted, as fractions or booleans. Their writer meant a
            value and not a spelling, so they match more. Unquoted `2.5` also matches the text
            `2.50`, `2.50` the number 2.5, and `true` the text `t`. Quoted `"2.5"` does not match
            the text `2.50`, which may be another code.
    """

    reads: ClassVar[str] = "key"
    keys: tuple[str, ...]
    loose: frozenset[str] = frozenset()

    @classmethod
    def of(cls, values: Iterable[object], unquoted: Iterable[str] = ()) -> "OneOf":
        """Makes the condition. `unquoted` has those of `values` that had no quotes."""
        keys = set()
        for value in values:
            if (key := key_text(value)) is None:
                raise FastGameError(f"{value!r} cannot be a key. Use text or a finite number.")
            keys.add(key)
        if not keys:
            raise FastGameError("an empty list keeps no record. List a value, or remove it.")
        spelled = (key_text(text) or "" for text in unquoted)
        return cls(tuple(sorted(keys)), frozenset(filter(NO_TEXT.fullmatch, spelled)))

    @property
    def _fingerprints(self) -> Words:
        return fingerprints(self.keys, as_written=True)[0]

    def readable(self, batch: "Batch", field: str) -> Mask:
        return batch.keys(field)[1]

    def mask(self, batch: "Batch", field: str) -> Mask:
        found, valid = batch.keys(field)
        same = valid & among(found, self._fingerprints)
        if not self.loose:
            return same
        numbers = set(map(plainest, self.loose))

        # `plainest` drops trailing zeros and turns `t` or `yes` into `true`. A record's number has
        # no spelling of its own, so for it the filter's trailing zeros are dropped too.
        def is_alike(value: object) -> bool:
            return plainest(key_text(value) or "") in (numbers if is_number(value) else self.loose)

        return same | each_distinct(batch.column(field), is_alike)

    def excludes(self, other: "Condition") -> bool:
        # `mask` compares fingerprints, so the proof does too. A key does not fix a number
        # (`1.000` is the key 1, and a thousand under `decimal: ","`), so a range proves nothing.
        if not isinstance(other, OneOf) or self._may_match(other) or other._may_match(self):
            return False
        return not among(self._fingerprints, other._fingerprints).any()

    def _may_match(self, other: "OneOf") -> bool:
        """Whether a loose key of this condition can hold for a value that is a key of the other."""
        keys = {plainest(key_text(str(key)) or "") for key in other.keys}
        return not keys.isdisjoint(map(plainest, self.loose))

    def implies(self, other: "Condition") -> bool:
        """True only if the other holds wherever this does."""
        if not isinstance(other, OneOf):
            return False
        return set(self.keys) <= set(other.keys) and self.loose <= other.loose

    def describe(self) -> Any:
        return list(self.keys)


@dataclass(frozen=True)
class Between:
    """Holds where a field is a number with `min <= number < max`. Either end may be open."""

    reads: ClassVar[str] = "number"
    min: float = -np.inf
    max: float = np.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "min", float(self.min))
        object.__setattr__(self, "max", float(self.max))
        if not self.min < self.max:
            raise FastGameError("`min` must be less than `max`, which the range leaves out.")

    def readable(self, batch: "Batch", field: str) -> Mask:
        return np.isfinite(batch.numbers(field))

    def mask(self, batch: "Batch", field: str) -> Mask:
        numbers = batch.numbers(field)
        return (self.min <= numbers) & (numbers < self.max)

    def excludes(self, other: "Condition") -> bool:
        return isinstance(other, Between) and (self.max <= other.min or other.max <= self.min)

    def implies(self, other: "Condition") -> bool:
        return isinstance(other, Between) and other.min <= self.min and self.max <= other.max

    def describe(self) -> Any:
        ends = {"min": self.min, "max": self.max}
        return {name: end for name, end in ends.items() if np.isfinite(end)}


@dataclass(frozen=True)
class During:
    """Holds where a field is a time with `min <= time < max`, in microseconds."""

    reads: ClassVar[str] = "time"
    min: int = FIRST_TIME
    max: int = LAST_TIME + 1

    def __post_init__(self) -> None:
        if not self.min < self.max:
            raise FastGameError("`min` must be before `max`, which the range leaves out.")

    def readable(self, batch: "Batch", field: str) -> Mask:
        return batch.times_in(field)[1]

    def mask(self, batch: "Batch", field: str) -> Mask:
        times, valid = batch.times_in(field)
        return valid & (self.min <= times) & (times < self.max)

    def excludes(self, other: "Condition") -> bool:
        return isinstance(other, During) and (self.max <= other.min or other.max <= self.min)

    def implies(self, other: "Condition") -> bool:
        return isinstance(other, During) and other.min <= self.min and self.max <= other.max

    def describe(self) -> Any:
        ends = {"min": self.min, "max": self.max}
        known = {name: end for name, end in ends.items() if FIRST_TIME < end <= LAST_TIME}
        return {name: as_datetime(end).isoformat() for name, end in known.items()}


@dataclass(frozen=True)
class Not:
    """Holds where another condition can read a field, and does not hold. So a null fails both."""

    condition: OneOf | Between | During

    @property
    def reads(self) -> str:
        return self.condition.reads

    def readable(self, batch: "Batch", field: str) -> Mask:
        return self.condition.readable(batch, field)

    def mask(self, batch: "Batch", field: str) -> Mask:
        return self.readable(batch, field) & ~self.condition.mask(batch, field)

    def excludes(self, other: "Condition") -> bool:
        return not isinstance(other, Not) and other.implies(self.condition)

    def describe(self) -> Any:
        return {"not": self.condition.describe()}


Condition = OneOf | Between | During | Not


@dataclass(frozen=True)
class Where:
    """Keeps the records that meet every condition. A missing value meets none."""

    conditions: tuple[tuple[str, Condition], ...] = ()

    @classmethod
    def of(cls, conditions: Mapping[str, Condition]) -> "Where":
        """The filter with one condition a field, in canonical order."""
        return cls(tuple(sorted(conditions.items())))

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(field for field, _ in self.conditions)

    def on_own_fields(self, input: "Input") -> "Where":
        """The filter without its conditions on fields that come from a lookup."""
        return Where(tuple(pair for pair in self.conditions if not input.lookup_of(pair[0])))

    def mask(self, batch: "Batch") -> Mask:
        """Which rows are kept."""
        kept = np.ones(len(batch), bool)
        for field, condition in self.conditions:
            kept &= condition.mask(batch, field)
        return kept

    def excludes(self, other: "Where") -> bool:
        """True only if no row of one batch can pass both filters."""
        return any(
            field == other_field and (first.excludes(second) or second.excludes(first))
            for field, first in self.conditions
            for other_field, second in other.conditions
        )

    def describe(self) -> dict[str, Any]:
        """The filter as JSON, equal for equal filters."""
        return {field: condition.describe() for field, condition in self.conditions}
