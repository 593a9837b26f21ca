"""`Feed`, which says what one release (a published statistic) reads from an input's records.

Several releases can share an input, and a join can read two. Keeping this apart from the release
lets each input be read once, for just the fields that its feeds name.
"""

from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.sketches.key_lists import Key, key_fields
from fastgame_beam.transforms.inputs.values.where import Where


@dataclass(frozen=True)
class Feed:
    """Which fields of an input go into a release, or into one side of a join.

    Attributes:
        release: The release's name.
        key: The field or fields to group by, or None for one total.
        values: The fields whose values are measured, such as the amount of a sum.
        where: A filter that records must pass.
        side: 1 for the right side of a join, and otherwise 0.
    """

    release: str
    key: Key = None
    values: tuple[str, ...] = ()
    where: Where = field(default_factory=Where)
    side: int = 0

    @property
    def label(self) -> str:
        """Its name in messages and tallies."""
        return f"{self.release} (right)" if self.side else self.release

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of all the fields that it reads: for its key, its values and its filter."""
        return (*key_fields(self.key), *self.values, *self.where.fields)

    def describe(self) -> dict[str, Any]:
        """Its settings, in the form in which a job's state stores them."""
        return {
            "key": [*self.key] if isinstance(self.key, tuple) else self.key,
            "values": [*self.values],
            "where": self.where.describe(),
        }
