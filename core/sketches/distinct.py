"""Distinct units by key.

These are ordinary counts. Contribution bounding sees that the sketch is `once_per_unit`, and lets
through only a unit's first event on each key.
"""

from dataclasses import dataclass
from typing import Any

from fastgame_beam.core.sketches import counts
from fastgame_beam.core.sketches.key_lists import Key
from fastgame_beam.core.sketches.kinds import KINDS, Design, Kind, Terms
from fastgame_beam.core.sketches.linear import LinearSketch


@dataclass(frozen=True)
class ListedDistinct(counts.ListedKeys):
    layout = "distinct"
    kind = "distinct"


@dataclass(frozen=True)
class SketchedDistinct(counts.SketchedKeys):
    layout = "distinct countsketch"
    kind = "distinct"


def distinct(terms: Terms, key: Key = None, keys: Any = ()) -> Design:
    """Designs the sketch that counts would have, under this kind's name."""

    def sketch(listed: tuple[str, ...]) -> LinearSketch:
        totals = counts.keyed_totals(terms.budget, listed, terms.sketch)
        distinct_class = SketchedDistinct if terms.sketch else ListedDistinct
        return distinct_class(**totals.__getstate__())

    return counts.by_key(terms, "distinct", key, keys, None, sketch)


KINDS["distinct"] = Kind(distinct, counts.KEY_READERS)
