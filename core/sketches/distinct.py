"""Distinct units by key: counts, of which the unit's limit lets through only the first event."""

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
    def sketch(listed: tuple[str, ...]) -> LinearSketch:
        totals = counts.keyed_totals(terms.budget, listed, terms.sketch)
        own = SketchedDistinct if terms.sketch else ListedDistinct
        return own(**totals.__getstate__())

    return counts.by_key(terms, "distinct", key, keys, None, sketch)


KINDS["distinct"] = Kind(distinct, counts.KEY_READERS)
