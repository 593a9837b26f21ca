"""The key of each record in a batch: of one field, of several, or the one key of a total."""

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.distinct_rows import distinct_rows
from fastgame_beam.core.keys import fingerprints
from fastgame_beam.core.sketches.discovered import one_spelling, spelt
from fastgame_beam.core.sketches.key_lists import TOTAL, Key, joined
from fastgame_beam.transforms.inputs.values.batch import Batch


def key_fields(key: Key) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else () if key is None else (key,)


def feed_keys(batch: Batch, key: Key) -> tuple[Words, Mask]:
    """Fingerprints, and which records have a key."""
    if isinstance(key, str):
        return batch.keys(key)
    texts, places, known = key_texts(batch, key)
    return fingerprints(texts)[0].take(places, axis=0), known


def spelt_keys(batch: Batch, key: Key) -> tuple[Words, Mask, Mask]:
    """Fingerprints with the text behind them, which records have a key, and whose is short."""
    texts, places, known = key_texts(batch, key)
    words, fits = spelt(texts)
    return words.take(places, axis=0), known, fits[places]


def key_texts(batch: Batch, key: Key) -> tuple[list[str], Ints, Mask]:
    """The different keys' spellings, each record's place among them, and which have a key."""
    places, known = np.zeros(len(batch), np.int64), np.ones(len(batch), bool)
    if not (fields := key_fields(key)):
        return [TOTAL], places, known
    for field in fields:
        prints, present = batch.keys(field)
        known &= present
        # A record with no key must not stand for those that have one.
        firsts, places = _distinct(prints.view(np.int64), places * 2 + present)
    columns = [
        [one_spelling(own[row]) for row in firsts.tolist()] for own in map(batch.values, fields)
    ]
    return (
        columns[0] if len(fields) == 1 else [*map(joined, zip(*columns, strict=True))],
        places,
        known,
    )


def _distinct(prints: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """One row for each different fingerprint and group, and each row's place among those."""
    rows = np.column_stack([prints, groups])
    return distinct_rows(rows, prints[:, 0] + groups * 0x1E3779B97F4A7C15)
