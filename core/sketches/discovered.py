"""Encodes events and decodes noisy answers for `keys: discover`, where nobody lists the keys.

With no list, a key has no fixed counter, and a hash alone could not be published as its name. So
this module writes each event as an *update*: a row of 64-bit words with its key's hash (the
*fingerprint*), its value, its key's text and a sign. The *sketch* `Discovered` says what an update
adds to its key's *cells* (integer counters), and turns noisy cells into counts, sums or means.

Publishing every key would reveal one that a single person sent, so a key stays secret until its
noisy count passes a threshold. That is partition selection, and it is done elsewhere:
`cells/candidates.py` holds the keys and their cells, and `privacy/threshold.py` sets the threshold.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastgame_beam.core.compiled import Floats, Ints, Mask, Words
from fastgame_beam.core.keys import fingerprints, key_text
from fastgame_beam.core.sketches.bounds import Bounds
from fastgame_beam.core.sketches.cell_map import CellMap, EntrySums
from fastgame_beam.core.sketches.exact import Rows, Spans, key_totals, key_units
from fastgame_beam.core.sketches.expected import Expected
from fastgame_beam.core.sketches.key_lists import spelling
from fastgame_beam.core.sketches.linear import LinearSketch, Queries
from fastgame_beam.core.sketches.mean_errors import MEANS_NOTE, exact_means, mean_errors
from fastgame_beam.core.sketches.profile import Extremes, Profile
from fastgame_beam.core.sketches.ratios import Centred

MAX_KEY_BYTES = 200
BLOCKS = 16  # that keys are spread over; part of the format of the state

# The columns of an update. The text takes as many words as the batch's longest key needs.
FINGERPRINT = slice(0, 2)
VALUE = 2
TEXT = slice(3, -1)
SIGN = -1
_END_OF_TEXT = b"\1"  # tells a key's own trailing zero bytes from the padding


def one_spelling(value: object) -> str:
    """Returns the one text under which a key is published, whoever sent it and in what type.

    Raw bytes can stand in text in two ways, and the form that is published must not tell which of
    them the first sender used.
    """
    text = key_text(value) or ""
    if text.isascii():
        return text
    try:
        return key_text(text.encode("utf-8", "surrogateescape")) or ""
    except UnicodeError:
        return key_text(text.encode("utf-8", "surrogatepass")) or ""


def spelt(texts: Sequence[str]) -> tuple[Words, Mask]:
    """Encodes keys for `Discovered.extract`.

    Args:
        texts: as from `one_spelling`.

    Returns:
        A row of words for each key, with its fingerprint and then its text; and which keys are
        short enough to be published.
    """
    encoded = [text.encode("utf-8", "surrogateescape") + _END_OF_TEXT for text in texts]
    fits = np.array([len(each) <= MAX_KEY_BYTES + 1 for each in encoded], bool)
    encoded = [each if fit else b"" for each, fit in zip(encoded, fits.tolist(), strict=True)]
    longest = max(map(len, [_END_OF_TEXT, *encoded]))
    width = (longest + 7) // 8
    words = np.array(encoded, f"S{8 * width}").view("<u8").reshape(len(encoded), width)
    prints, _ = fingerprints(texts, as_written=True)
    return np.hstack([prints, words]), fits


def texts_of(words: Ints) -> list[str]:
    """Decodes the words of text that `spelt` made, with a row a key."""
    encoded = np.ascontiguousarray(words, "<i8").view(f"S{8 * words.shape[1]}").ravel().tolist()
    return [each[: -len(_END_OF_TEXT)].decode("utf-8", "surrogateescape") for each in encoded]


@dataclass(frozen=True)
class Discovered(LinearSketch):
    """Gives each key a cell for its count and, with a `value`, a second cell for its sum.

    In the sum, 1 stands for a value of `grid`, and one event adds at most `reach` in size. Each
    event adds `reach` to the count too, so that the same noise suits both cells.

    There is no fixed array of cells, so `cells` and `cell_map` stand for the *blocks*: the groups
    into which keys are hashed, each of which one worker holds.

    Attributes:
        measure: the kind that is published for each key, such as `counts` or `means`.
        value: the bounds of the value, if the kind has one.
    """

    layout = "discovered"
    discovers = True
    keyed = True
    keys_apart = True
    columns = 5  # with one word of text
    measure: str
    value: Bounds | None

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(fields["measure"], Bounds(**fields["value"]) if fields["value"] else None)

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([BLOCKS])

    @functools.cached_property
    def _summed(self) -> Bounds | None:
        """The bounds of what is added to the sum: for means, of the centred value."""
        return Centred(self.value).bounds if self.value and self.kind == "means" else self.value

    @property
    def kind(self) -> str:
        return self.measure

    @property
    def width(self) -> int:
        """How many cells a key has."""
        return 2 if self.value else 1

    @property
    def reach(self) -> int:
        return self._summed.reach if self._summed else 1

    @property
    def grid(self) -> float:
        return self._summed.grid if self._summed else 1.0

    @property
    def squared_sensitivity(self) -> int:
        return self.width * self.reach**2

    @property
    def whole_event(self) -> float:
        return self.reach * self.grid if self.kind == "sums" else 1

    def most_touched(self, events: int) -> int:
        return self.width * events

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        """Returns each event's index and its update. `keys` are rows from `spelt`."""
        updates = np.ones((len(keys), keys.shape[1] + 2), np.int64)
        prints, text = np.hsplit(keys.view(np.int64), [2])
        updates[:, FINGERPRINT] = prints
        updates[:, TEXT] = text
        if self.value:
            on_grid = Centred(self.value) if self.kind == "means" else self.value
            updates[:, VALUE] = on_grid.to_grid(values[0])
        return np.arange(len(keys)), updates

    def amounts(self, updates: Ints) -> Ints:
        """Returns what each update adds to its key's cells."""
        count_and_sum = np.column_stack([np.full(len(updates), self.reach), updates[:, VALUE]])
        return count_and_sum[:, : self.width] * updates[:, SIGN, None]

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        """Returns the cells that each update changes, and by how much, for the privacy audit.

        Keys have no fixed cells, so the numbers are made from fingerprints. A count's is even.
        """
        # Halve the fingerprint's first word and clear its lowest bit, which leaves room for a sum.
        count_cells = updates[:, :1] >> 2 << 1
        return count_cells + np.arange(self.width), self.amounts(updates)

    def answers(self, noisy: Ints, variances: Floats) -> tuple[Floats, ...]:
        """Returns the estimates and their errors by step and key, from `noisy[step, key, cell]`."""
        if self.value and self.kind == "means":
            return Centred(self.value).means(noisy, variances)
        stddevs = np.broadcast_to(np.sqrt(variances)[:, None] * self.grid, noisy.shape[:2])
        return noisy[..., -1].astype(float) * self.grid, stddevs

    def query(self, asked: Any) -> str:
        return spelling(asked)

    def estimator(self, queries: Sequence[Any]) -> EntrySums:
        """Serves only to say how a total's error follows from the noise. `answers` estimates."""
        return EntrySums.single(self.cell_map, np.zeros(len(queries), np.int64), self.grid)


class DiscoveredProfile(Profile[Discovered], of=Discovered):
    """What reports, `evaluate` and the audit need to know about discovered keys."""

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        if self.sketch.kind == "means":
            return mean_errors(variance, self.sketch.grid)
        return super().expected_errors(queries, variance, events)

    @property
    def forecast_note(self) -> str | None:
        return MEANS_NOTE if self.sketch.kind == "means" else None

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        """Returns the true answers without noise, by span of rows and by queried key.

        With `kept`, the rows are the updates left after contribution bounding, which hold their
        value in a column of its own. Otherwise they are the input's own events.
        """
        sketch = self.sketch
        prints, _ = fingerprints(queries, as_written=True)
        keys = prints[:, 0].astype(np.int64)
        if kept:
            rows = rows._replace(items=rows.items[:, : TEXT.start])
        if sketch.value and sketch.kind == "means":
            return exact_means(sketch.value, rows, keys, spans, kept=kept)
        if kept and sketch.value:
            rows = rows._replace(amounts=rows.amounts * rows.items[:, VALUE] * sketch.grid)
        if sketch.once_per_unit and not kept:
            return key_units(rows, keys, spans)
        return key_totals(rows, keys, spans)

    def extremes(self) -> Extremes:
        return Extremes((), [self.sketch.value.extremes] if self.sketch.value else [])

    @property
    def title(self) -> str:
        return f"{self.sketch.kind.title()} by discovered key"

    @property
    def clipping(self) -> str | None:
        return self.sketch.value.clipping if self.sketch.value else None
