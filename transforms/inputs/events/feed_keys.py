"""Works out the key by which each record of a batch is grouped, such as its city.

A key is one field, several fields, or for a plain total a constant. Counters are found by the key's
*fingerprint*, a 128-bit hash of its standard spelling (see `core/keys.py`), so that one key written
in two ways is not counted as two. Keys that a job *discovers* in the data, instead of listing them
beforehand, must also carry their text, since it is to be published.
"""

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.distinct_rows import distinct_rows
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.discovered import one_spelling, spelt
from fastgame_beam.core.sketches.key_lists import TOTAL, Key, joined, key_fields
from fastgame_beam.transforms.inputs.values.batch import Batch

_SPREAD = 0x1E3779B97F4A7C15  # an odd multiplier, so that small numbers hash far apart


def feed_keys(batch: Batch, key: Key, *, joins: bool = False) -> tuple[Words, Mask]:
    """Returns each record's fingerprint, and which records have a key.

    With `joins`, the key is for a side of a join, where a UUID matches in any spelling.
    """
    if isinstance(key, str):
        return batch.join_keys(key) if joins else batch.keys(key)
    texts, places, known = key_texts(batch, key)
    return fingerprints(texts, as_written=True)[0].take(places, axis=0), known


def spelt_keys(batch: Batch, key: Key) -> tuple[Words, Mask, Mask]:
    """Returns keys together with their text, for a statistic that discovers its keys.

    Returns:
        Each record's fingerprint with its text behind it, which records have a key, and whose key
        is short enough to carry.
    """
    texts, places, known = key_texts(batch, key)
    words, fits = spelt(texts)
    return words.take(places, axis=0), known, fits[places]


def key_texts(batch: Batch, key: Key) -> tuple[list[str], Ints, Mask]:
    """Spells each different key of a batch once.

    Returns:
        The spellings, each record's index among them, and which records have a key. A record has
        none if it lacks any of the key's fields.
    """
    fields = key_fields(key)
    places = np.zeros(len(batch), np.int64)
    known = np.ones(len(batch), bool)
    if not fields:
        return [TOTAL], places, known
    # Each field splits the groups of records that agree on the fields before it.
    for field in fields:
        prints, present = batch.keys(field)
        known &= present
        # A record with no key must not stand for those that have one.
        # So `present` is made the low bit of the group's number. `examples` has one record of each
        # new group, and `places` has each record's group.
        examples, places = _distinct(prints.view(np.int64), places * 2 + present)
    parts = [list(map(one_spelling, batch.key_spellings(field, examples))) for field in fields]
    if len(fields) == 1:
        return parts[0], places, known
    return [joined(each) for each in zip(*parts, strict=True)], places, known


def _distinct(prints: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """One row for each different fingerprint and group, and each row's place among those."""
    rows = np.column_stack([prints, groups])
    return distinct_rows(rows, prints[:, 0] + groups * _SPREAD)
