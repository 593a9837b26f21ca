"""Keys that nobody listed. Each that occurs gets exact cells, and is published once enough count.

An update carries its key's text, since the block that holds the key may have to publish it.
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
from fastgame_beam.core.sketches.mean_errors import NOTE, exact_means, mean_errors
from fastgame_beam.core.sketches.ratios import Centred

MAX_KEY_BYTES = 200
BLOCKS = 16  # part of the format of the state
TEXT = slice(3, -1)  # an update is a fingerprint, a value, these words, and a sign


def one_spelling(value: object) -> str:
    """Raw bytes can stand in text in two ways, and the one published must not tell who sent it."""
    if (text := key_text(value) or "").isascii():
        return text
    try:
        return key_text(text.encode("utf-8", "surrogateescape")) or ""
    except UnicodeError:
        return key_text(text.encode("utf-8", "surrogatepass")) or ""


def spelt(texts: Sequence[str]) -> tuple[Words, Mask]:
    """Each key's fingerprint and then its text, as words; and which are short enough.

    The texts are as from `one_spelling`.
    """
    data = [text.encode("utf-8", "surrogateescape") + b"\1" for text in texts]
    fits = np.array([len(each) <= MAX_KEY_BYTES + 1 for each in data], bool)
    data = [each if fit else b"" for each, fit in zip(data, fits.tolist(), strict=True)]
    width = -(-max(map(len, [b"\1", *data])) // 8)
    words = np.array(data, f"S{8 * width}").view("<u8").reshape(len(data), width)
    return np.hstack([fingerprints(texts)[0], words]), fits


def texts_of(words: Ints) -> list[str]:
    data = np.ascontiguousarray(words, "<i8").view(f"S{8 * words.shape[1]}").ravel().tolist()
    return [each[:-1].decode("utf-8", "surrogateescape") for each in data]


@dataclass(frozen=True)
class Discovered(LinearSketch):
    """A key's first cell is its count. With a `value`, a sum lies beside it, at equal weight.

    Its `cells` stand for the blocks that the keys are spread over.
    """

    layout = "discovered"
    discovers = keyed = keys_apart = True
    columns = 5
    measure: str
    value: Bounds | None

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(fields["measure"], fields["value"] and Bounds(**fields["value"]))

    @functools.cached_property
    def cell_map(self) -> CellMap:
        return CellMap([BLOCKS])

    @functools.cached_property
    def _summed(self) -> Bounds | None:
        return Centred(self.value).bounds if self.value and self.kind == "means" else self.value

    @property
    def kind(self) -> str:
        return self.measure

    @property
    def title(self) -> str:
        return f"{self.kind.title()} by discovered key"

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

    @property
    def clipping(self) -> str | None:
        return self.value.clipping if self.value else None

    def most_touched(self, events: int) -> int:
        return self.width * events

    def extract(self, keys: Words, values: list[NDArray[Any]], side: int) -> tuple[Ints, Ints]:
        """`keys` are as from `spelt`."""
        updates = np.ones((len(keys), keys.shape[1] + 2), np.int64)
        updates[:, :2], updates[:, TEXT] = np.hsplit(keys.view(np.int64), [2])
        if self.value:
            on_grid = Centred(self.value) if self.kind == "means" else self.value
            updates[:, 2] = on_grid.to_grid(values[0])
        return np.arange(len(keys)), updates

    def amounts(self, updates: Ints) -> Ints:
        """What each update adds to its key's cells."""
        pairs = np.column_stack([np.full(len(updates), self.reach), updates[:, 2]])
        return pairs[:, : self.width] * updates[:, -1:]

    def touch(self, updates: Ints) -> tuple[Ints, Ints]:
        """No array has these cells, but they tell keys apart."""
        return (updates[:, :1] >> 2 << 1) + np.arange(self.width), self.amounts(updates)

    def answers(self, noisy: Ints, variances: Floats) -> tuple[Floats, ...]:
        """As an estimator gives them, from `noisy[step, key, cell]`."""
        if self.value and self.kind == "means":
            return Centred(self.value).means(noisy, variances)
        stddevs = np.broadcast_to(np.sqrt(variances)[:, None] * self.grid, noisy.shape[:2])
        return noisy[..., -1].astype(float) * self.grid, stddevs

    def query(self, asked: Any) -> str:
        return spelling(asked)

    def estimator(self, queries: Sequence[Any]) -> EntrySums:
        """It reads no cell of a block. It says how the error of a total follows from the noise."""
        return EntrySums.single(self.cell_map, np.zeros(len(queries), np.int64), self.grid)

    def expected_errors(self, queries: Queries, variance: float, events: int) -> list[Expected]:
        if self.kind == "means":
            return mean_errors(variance, self.grid)
        return super().expected_errors(queries, variance, events)

    @property
    def forecast_note(self) -> str | None:
        return NOTE if self.kind == "means" else None

    def exact(self, rows: Rows, queries: Sequence[Any], spans: Spans, *, kept: bool) -> Floats:
        keys = fingerprints(queries)[0][:, 0].astype(np.int64)
        if kept:
            rows = rows._replace(items=rows.items[:, : TEXT.start])
        if self.value and self.kind == "means":
            return exact_means(self.value, rows, keys, spans, kept=kept)
        if kept and self.value:
            rows = rows._replace(amounts=rows.amounts * rows.items[:, -1] * self.grid)
        return (key_units if self.once_per_unit and not kept else key_totals)(rows, keys, spans)

    def extremes(self) -> tuple[Sequence[str], list[list[float]]]:
        return (), [self.value.extremes] if self.value else []
