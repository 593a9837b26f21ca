"""Reads the published rows of releases into arrays of steps by keys.

The output has a file for each step, but smoothing and changes need each key's series over time.
Only *standing* rows are read, which are those answered at every step: the queries that a job lists,
and the keys that it discovers. An ad hoc query is answered once, and so makes no series.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from fastgame_beam.core.compiled import Floats, Ints
from fastgame_beam.pipelines.tools.figures.keys import Keys
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder, numbers_of

_NUMBERS = ("estimate", "stddev", "low", "high")
_JSON_OPTIONS = pa.json.ParseOptions(
    explicit_schema=pa.schema(
        {"release": pa.string(), "query": pa.string()} | dict.fromkeys(_NUMBERS, pa.float64())
    ),
    unexpected_field_behavior="ignore",
)

# One release's standing rows at one step: their names, and an array of `_NUMBERS` by row.
_StepRows = tuple[list[str], Floats]


@dataclass(frozen=True)
class Series:
    """One release's rows, with a row for each step and a column for each key; NaN where absent."""

    keys: Keys
    estimate: Floats
    stddev: Floats
    low: Floats
    high: Floats


def read_series(folder: OutputFolder, releases: Iterable[str], steps: Ints) -> dict[str, Series]:
    """Reads some releases at consecutive steps. Each file is read once for all of them."""
    gatherers = {name: _Gatherer(folder, name) for name in releases}
    released = set(folder.released)
    for row, step in enumerate(steps.tolist()):
        if step in released:
            rows = _read_with_arrow(folder, step, gatherers) or _read_plainly(folder, step)
            for name, gatherer in gatherers.items():
                gatherer.add(row, step, *rows[name])
    return {name: gatherer.finish(len(steps)) for name, gatherer in gatherers.items()}


def _read_plainly(folder: OutputFolder, step: int) -> dict[str, _StepRows]:
    """Reads one step's standing rows with the general reader, which takes every format."""
    return {
        name: (
            [row.query for row in rows.standing],
            np.array([numbers_of(row) for row in rows.standing]).reshape(-1, len(_NUMBERS)).T,
        )
        for name, rows in folder.rows(step).items()
    }


def _read_with_arrow(
    folder: OutputFolder, step: int, releases: Iterable[str]
) -> dict[str, _StepRows] | None:
    """Reads a JSON file several times faster, or returns None to leave it to `_read_plainly`.

    The plain reader handles other formats and keys that are not valid UTF-8, and reports damage.
    """
    if folder.format != "jsonl":
        return None
    data = pa.BufferReader(folder.release_file(step))
    with contextlib.suppress(pa.ArrowInvalid):
        table = pa.json.read_json(data, pa.json.ReadOptions(use_threads=False), _JSON_OPTIONS)
        table.validate(full=True)
        if any(column.null_count for column in table.columns):
            return None
        found = {}
        for name in releases:
            rows = table.filter(pc.equal(table["release"], name))
            queries = rows["query"].to_pylist()
            # The standing rows come first, before any ad hoc ones.
            count, _ = folder.standing_rows(name, step, queries)
            numbers = np.array([rows[column].to_numpy()[:count] for column in _NUMBERS])
            found[name] = queries[:count], numbers
        return found
    return None


class _Gatherer:
    """Collects one release's rows, step by step, and gives each new key the next column."""

    def __init__(self, folder: OutputFolder, release: str) -> None:
        self._folder = folder
        self._release = release
        # A rectangle's name may be given to another rectangle, which must start a new series.
        self._names_are_labels = folder.release(release).sketch.kind == "ranges"
        self._column_of: dict[tuple[str, str], int] = {}
        self._last_names: list[str] = []
        self._last_columns = np.zeros(0, np.int64)
        self._rows: list[tuple[int, Ints, Floats]] = []

    def add(self, row: int, step: int, names: list[str], numbers: Floats) -> None:
        """Notes one step's `numbers` for row `row`, and finds the column of each of its `names`."""
        if self._names_are_labels:
            _, queries = self._folder.standing_rows(self._release, step, names)
            self._last_columns = self._columns((name, repr(queries.get(name))) for name in names)
        elif names != self._last_names:
            self._last_names = names
            self._last_columns = self._columns((name, "") for name in names)
        self._rows.append((row, self._last_columns, numbers))

    def _columns(self, labels: Iterable[tuple[str, str]]) -> Ints:
        known = self._column_of
        return np.array([known.setdefault(label, len(known)) for label in labels], np.int64)

    def finish(self, step_count: int) -> Series:
        arrays = [np.full((step_count, len(self._column_of)), np.nan) for _ in _NUMBERS]
        while self._rows:
            row, columns, numbers = self._rows.pop()
            for array, values in zip(arrays, numbers, strict=True):
                array[row, columns] = values
        keys = Keys(self._folder.key_fields(self._release), [name for name, _ in self._column_of])
        return Series(keys, *arrays)
