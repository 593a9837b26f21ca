"""Filters on records, and the proof that two of them share no record."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.steps import as_datetime
from fastgame_beam.transforms.inputs.values.columns import FIRST_TIME, LAST_TIME, each_distinct
from fastgame_beam.transforms.inputs.values.key_types import NO_TEXT, is_number, plainest

if TYPE_CHECKING:
    from fastgame_beam.transforms.inputs.values.batch import Batch


@dataclass(frozen=True)
class OneOf:
    """Holds where a field, read as a key, is among `keys`.

    Those in `loose` were given as fractions or booleans, and not as text. So `2.5` also holds for
    the text `2.50`, `2.50` for the number 2.5, and `true` for `t`.
    """

    keys: tuple[str, ...]
    loose: frozenset[str] = frozenset()

    @classmethod
    def of(cls, values: Iterable[object], unquoted: Iterable[str] = ()) -> "OneOf":
        """The condition for values of any type that a key can have."""
        keys = set()
        for value in values:
            if (key := key_text(value)) is None:
                raise FastGameError(f"{value!r} cannot be a key. Use text or a finite number.")
            keys.add(key)
        if not keys:
            raise FastGameError("an empty list keeps no record. List a value, or remove it.")
        spelled = (key_text(text) or "" for text in unquoted)
        return cls(tuple(sorted(keys)), frozenset(filter(NO_TEXT.fullmatch, spelled)))

    def mask(self, batch: "Batch", field: str) -> Mask:
        found, valid = batch.keys(field)
        wanted = fingerprints(self.keys)[0]
        wanted = wanted[np.argsort(wanted[:, 0])]
        nearest = wanted[np.searchsorted(wanted[:-1, 0], found[:, 0])]
        same = valid & (nearest[:, 0] == found[:, 0]) & (nearest[:, 1] == found[:, 1])
        if not self.loose:
            return same
        numbers = set(map(plainest, self.loose))

        def is_alike(value: object) -> bool:
            return plainest(key_text(value) or "") in (numbers if is_number(value) else self.loose)

        return same | each_distinct(batch.column(field), is_alike)

    def excludes(self, other: "Condition") -> bool:
        # `mask` compares fingerprints, so the proof does too. A key does not fix a number
        # (`1.000` is the key 1, and a thousand under `decimal: ","`), so a range proves nothing.
        if not isinstance(other, OneOf):
            return False
        for one, two in ((self, other), (other, self)):
            if set(map(plainest, one.loose)) & set(map(plainest, two.keys)):
                return False
        own, others = (set(map(bytes, fingerprints(one.keys)[0])) for one in (self, other))
        return own.isdisjoint(others)

    def describe(self) -> Any:
        return list(self.keys)


@dataclass(frozen=True)
class Between:
    """Holds where a field is a number with `min <= number < max`. Either end may be open."""

    min: float = -np.inf
    max: float = np.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "min", float(self.min))
        object.__setattr__(self, "max", float(self.max))
        if not self.min < self.max:
            raise FastGameError("`min` must be less than `max`, which the range leaves out.")

    def mask(self, batch: "Batch", field: str) -> Mask:
        numbers = batch.numbers(field)
        return (self.min <= numbers) & (numbers < self.max)

    def excludes(self, other: "Condition") -> bool:
        return isinstance(other, Between) and (self.max <= other.min or other.max <= self.min)

    def describe(self) -> Any:
        ends = {"min": self.min, "max": self.max}
        return {name: end for name, end in ends.items() if np.isfinite(end)}


@dataclass(frozen=True)
class During:
    """Holds where a field is a time with `min <= time < max`, in microseconds."""

    min: int = FIRST_TIME
    max: int = LAST_TIME + 1

    def __post_init__(self) -> None:
        if not self.min < self.max:
            raise FastGameError("`min` must be before `max`, which the range leaves out.")

    def mask(self, batch: "Batch", field: str) -> Mask:
        times, valid = batch.times_in(field)
        return valid & (self.min <= times) & (times < self.max)

    def excludes(self, other: "Condition") -> bool:
        return isinstance(other, During) and (self.max <= other.min or other.max <= self.min)

    def describe(self) -> Any:
        ends = {"min": self.min, "max": self.max}
        known = {name: end for name, end in ends.items() if FIRST_TIME < end <= LAST_TIME}
        return {name: as_datetime(end).isoformat() for name, end in known.items()}


Condition = OneOf | Between | During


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

    def mask(self, batch: "Batch") -> Mask:
        """Which rows are kept."""
        kept = np.ones(len(batch), bool)
        for field, condition in self.conditions:
            kept &= condition.mask(batch, field)
        return kept

    def excludes(self, other: "Where") -> bool:
        """True only if no row of one batch can pass both filters."""
        return any(
            field == other_field and condition.excludes(other_condition)
            for field, condition in self.conditions
            for other_field, other_condition in other.conditions
        )

    def describe(self) -> dict[str, Any]:
        """The filter as JSON, equal for equal filters."""
        return {field: condition.describe() for field, condition in self.conditions}
