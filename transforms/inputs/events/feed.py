"""The link between an input and a release: which fields of the records the release reads."""

from dataclasses import dataclass, field
from typing import Any

from fastgame_beam.core.sketches.key_lists import Key, key_fields
from fastgame_beam.transforms.inputs.values.where import Where


@dataclass(frozen=True)
class Feed:
    """Which fields of an input go into a release, or into one side of a join."""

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
        """Those of its key, its values and its filter."""
        return (*key_fields(self.key), *self.values, *self.where.fields)

    def describe(self) -> dict[str, Any]:
        """Its settings, in the form in which a job's state stores them."""
        return {
            "key": [*self.key] if isinstance(self.key, tuple) else self.key,
            "values": [*self.values],
            "where": self.where.describe(),
        }
