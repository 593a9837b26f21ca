"""The keys of a figure's columns, and how they pair with those of a total or a denominator.

A *figure* is a table of steps by keys, such as orders by city and product. To divide it by orders
by city, or to make it add up to them, each of its columns must be matched with its city's column.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.sketches.key_lists import key_parts


@dataclass(frozen=True)
class Keys:
    """Names the columns of an array of steps by keys.

    Attributes:
        fields: the input's fields that make a key; none if the manifest names none.
        queries: each column's name in the release files.
    """

    fields: tuple[str, ...]
    queries: list[str]

    @functools.cached_property
    def parts(self) -> list[tuple[str, ...]]:
        """Each column's key, with a part for each field."""
        count = len(self.fields)
        if count <= 1:
            # With one field the name is the key. With none, the key is the empty tuple.
            return [(query,) * count for query in self.queries]
        return [tuple(map(str, key_parts(query, count) or [""] * count)) for query in self.queries]

    def columns_in(self, coarser: "Keys") -> Ints | None:
        """Finds the column of `coarser` that each of these keys belongs to, or -1 if it has none.

        A single column with no fields is a grand total, to which every key belongs. Otherwise keys
        pair by the fields of `coarser`, or failing that by their whole names, as an origin does
        with a destination. The result is None if the two cannot be paired.
        """
        if not coarser.fields and len(coarser.queries) <= 1:
            return np.full(len(self.queries), 0 if coarser.queries else -1)
        if coarser.fields and set(coarser.fields) <= set(self.fields):
            places = [self.fields.index(field) for field in coarser.fields]
            wanted = [tuple(key[place] for place in places) for key in self.parts]
            by_key = {key: column for column, key in enumerate(coarser.parts)}
            return np.array([by_key.get(key, -1) for key in wanted], np.int64)
        if len(coarser.fields) == len(self.fields):
            by_name = {query: column for column, query in enumerate(coarser.queries)}
            columns = np.array([by_name.get(query, -1) for query in self.queries], np.int64)
            # Two non-empty lists with no name in common are taken to be unrelated.
            if not (by_name and self.queries) or (columns >= 0).any():
                return columns
        return None

    def describe(self) -> str:
        """Says what the columns are, for a refusal."""
        return f"is by {', '.join(self.fields)}" if self.fields else "has no key"
