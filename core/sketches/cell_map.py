"""Lays vectors out in cells, each as a plain array or a CountSketch, and reads them back.

A *component* is one such vector, and an *entry* is one of its coordinates. In a plain array, an
entry has a cell of its own. In a CountSketch, it is hashed to one cell and a sign in each row, and
is estimated as the median over the rows. Totals by key have one component, and ranges have many.

A *cell* is one integer counter, which gets noise. Hashing lets a vector of any length fit a fixed
number of cells, at the price of collisions. An *update* is what one event adds. *Probes* are sample
cells that are read to measure the error that those collisions cause.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Floats, Ints, Mask, inline, kernel, mix
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.sketches.median import median_variance, probe_weights

MAX_CELLS = 2**26


@inline
def _bucket(entry: int, salt: Any, width: int) -> tuple[int, int]:
    """Hashes an entry to a bucket below `width`, and a sign."""
    word = mix(np.uint64(entry) + salt)
    # Scales the hash's top 32 bits to [0, width), which is faster than a remainder.
    bucket = ((word >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32)
    return np.int64(bucket), 1 - 2 * np.int64(word & np.uint64(1))  # type: ignore[return-value]


@kernel
def _salts(seed: int, components: int, rows: int) -> Any:
    """Returns the word that picks the hash function of each component and row."""
    salts = np.empty((components, rows), np.uint64)
    for component in range(components):
        for row in range(rows):
            salts[component, row] = mix(mix(seed + 1) + np.uint64(component * rows + row))
    return salts


@kernel
def _touch(
    entries: Ints, amounts: Ints, offsets: Ints, hashed: Mask, weights: Ints, salts: Any, width: int
) -> tuple[Ints, Ints]:
    """Computes `CellMap.touch`. The last loop is the general one, and the first two are faster."""
    rows = salts.shape[1]
    shape = (len(entries), len(hashed) + (rows - 1) * hashed.sum())
    cells, changes = np.empty(shape, np.int64), np.empty(shape, np.int64)
    if len(hashed) == 1 and hashed[0]:  # the same as below, with the long loop inside
        for row in range(rows):
            salt, first, weight = salts[0, row], row * width, weights[0]
            for i in range(len(entries)):
                bucket, sign = _bucket(entries[i, 0], salt, width)
                cells[i, row], changes[i, row] = first + bucket, sign * weight * amounts[i, 0]
        return cells, changes
    if not hashed.any():  # the same, with no branch
        for i in range(len(entries)):
            for c in range(len(hashed)):
                cells[i, c], changes[i, c] = offsets[c] + entries[i, c], amounts[i, c] * weights[c]
        return cells, changes
    for i in range(len(entries)):
        at = np.uint64(0)
        for c in range(len(hashed)):
            amount = amounts[i, c] * weights[c]
            if not hashed[c]:
                cells[i, at], changes[i, at] = offsets[c] + entries[i, c], amount
                at += np.uint64(1)
                continue
            for row in range(rows):
                bucket, sign = _bucket(entries[i, c], salts[c, row], width)
                cells[i, at], changes[i, at] = offsets[c] + row * width + bucket, sign * amount
                at += np.uint64(1)
    return cells, changes


@kernel
def _locate(
    components: Ints, entries: Ints, offsets: Ints, hashed: Mask, salts: Any, width: int
) -> tuple[Ints, Any]:
    """Computes `CellMap.locate`."""
    shape = (len(entries), salts.shape[1])
    cells, signs = np.empty(shape, np.int64), np.ones(shape, np.int8)
    for i, c in enumerate(components):
        for row in range(shape[1]):
            if hashed[c]:
                bucket, signs[i, row] = _bucket(entries[i], salts[c, row], width)
                cells[i, row] = offsets[c] + row * width + bucket
            else:
                cells[i, row] = offsets[c] + entries[i]
    return cells, signs


class CellMap:
    """Components that lie side by side in one array of cells.

    Args:
        sizes: for each component, the size of its plain array, or 0 for a CountSketch.
        rows: the number of rows in each CountSketch.
        width: the cells in each row.
        seed: picks the public hash functions.
        weights: the factors on a plain and on a sketched component's updates. All cells get the
            same noise, so a weight is a component's claim on the budget.

    Attributes:
        cells: the number of cells in all.
        hashed: which components are CountSketches.
        offsets: each component's first cell.
        squared_norm: the cells' squared L2 change when one entry of every component moves by 1.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        rows: int = 1,
        width: int = 1,
        seed: int = 0,
        weights: Sequence[int] = (1, 1),
    ) -> None:
        self.cells = sum(size or rows * width for size in sizes)
        if self.cells > MAX_CELLS:
            raise FastGameError(
                f"This needs {self.cells:,} cells, and the limit is {MAX_CELLS:,}. Make the "
                "sketch's `width` or `rows`, or the domain, smaller."
            )
        self.hashed = np.array(sizes) == 0
        self.rows = rows if self.hashed.any() else 1
        self.width = width
        lengths = np.where(self.hashed, rows * width, sizes)
        self.offsets = np.cumsum(lengths) - lengths
        plain_weight, sketched_weight = weights
        self.weights = np.where(self.hashed, sketched_weight, plain_weight)
        self.squared_norm = int(np.sum(np.where(self.hashed, rows, 1) * self.weights**2))
        self._seed = seed

    @functools.cached_property
    def _salts(self) -> Any:
        return _salts(self._seed, len(self.hashed), self.rows)

    def most_touched(self, updates: int) -> int:
        """The most cells that so many updates can change."""
        sizes = np.diff(self.offsets, append=self.cells)
        sketched = self.rows * min(updates, self.width)
        return int(np.where(self.hashed, sketched, np.minimum(sizes, updates)).sum())

    def touch(self, entries: Ints, amounts: Ints) -> tuple[Ints, Ints]:
        """Returns the cells that each update changes, and by how much.

        Both arguments have a row an update and a column a component.
        """
        entries, amounts = np.ascontiguousarray(entries), np.ascontiguousarray(amounts)
        if len(self.hashed) == 1 and not self.hashed[0] and self.weights[0] == 1:
            return entries, amounts
        return _touch(
            entries, amounts, self.offsets, self.hashed, self.weights, self._salts, self.width
        )

    def locate(self, components: Ints, entries: Ints) -> tuple[Ints, Any]:
        """Returns each entry's cell and sign in every row. A plain entry repeats its one cell."""
        return _locate(components, entries, self.offsets, self.hashed, self._salts, self.width)

    def probes(self) -> Ints:
        """Returns a fixed sample of each sketched component's cells, with a row a component.

        Hashing makes any fixed cells a random sample. What they hold, noise and collisions, is
        distributed as one row's error on any entry.
        """
        # About 2048 probes in all, and from 16 to 256 for each component.
        each = min(max(2048 // max(int(self.hashed.sum()), 1), 16, 2 * self.rows), 256)
        return self.offsets[self.hashed, None] + np.arange(min(each, self.rows * self.width))


@kernel
def _sum_medians(
    noisy: Ints,
    probed: Floats,
    owners: Ints,
    probe_rows: Ints,
    places: Ints,
    signs: Any,
    factors: Floats,
    queries: int,
) -> tuple[Floats, Floats]:
    """Returns each query's weighted sum of entries, and the variance that the probes give to it.

    Args:
        noisy: the values of the cells that were read, with a row a step.
        probed: by step and sketched component, the variance of one entry's estimate.
        owners: each term's query.
        probe_rows: each term's column in `probed`, or -1 if its component is plain.
        places: each term's column in `noisy`, for every row of its sketch.
        signs: the signs that go with those.
        factors: each term's weight.
        queries: how many queries there are.
    """
    rows = places.shape[1]
    sums, variances = np.zeros((len(noisy), queries)), np.zeros((len(noisy), queries))
    ordered = np.empty(rows)
    for step in range(len(noisy)):
        for term, owner in enumerate(owners):
            if probe_rows[term] < 0:
                sums[step, owner] += factors[term] * noisy[step, places[term, 0]]
                continue
            for row in range(rows):  # an insertion sort, with no branch
                value = float(signs[term, row] * noisy[step, places[term, row]])
                for at in range(row):
                    ordered[at], value = min(ordered[at], value), max(ordered[at], value)
                ordered[row] = value
            sums[step, owner] += factors[term] * (ordered[rows // 2] + ordered[(rows - 1) // 2]) / 2
            variances[step, owner] += factors[term] ** 2 * probed[step, probe_rows[term]]
    return sums, variances


class EntrySums:
    """Estimates queries that are weighted sums of entries, an entry being its median over rows.

    Term t adds `factors[t]` times entry `entries[t]` of `components[t]` to query `owners[t]`.

    Attributes:
        cells: the cells to read, sorted.
        plain_gain: by query, the variance from its plain terms, as a multiple of one cell's.
        sketched_gain: the same from its sketched terms, leaving collisions out.
    """

    def __init__(
        self,
        cell_map: CellMap,
        queries: int,
        owners: Ints,
        components: Ints,
        entries: Ints,
        factors: Floats,
    ) -> None:
        self._queries = queries
        self._owners = np.ascontiguousarray(owners)
        self._factors = factors / cell_map.weights[components]
        read, self._signs = cell_map.locate(components, entries)
        hashed = cell_map.hashed[components]
        probes = cell_map.probes()
        self.cells, places = _distinct_cells(np.append(read, probes), cell_map.cells)
        self._places = places[: read.size].reshape(read.shape)
        self._probes = places[read.size :].reshape(probes.shape)
        self._probe_weights = probe_weights(cell_map.rows, probes.shape[1])
        self._probe_rows = np.where(hashed, np.cumsum(cell_map.hashed)[components] - 1, -1)
        squares = self._factors**2
        self.plain_gain = np.bincount(owners, squares * ~hashed, queries)
        sketched = np.bincount(owners, squares * hashed, queries)
        self.sketched_gain = sketched * median_variance(cell_map.rows)

    @classmethod
    def single(cls, cell_map: CellMap, entries: Ints, factor: float) -> "EntrySums":
        """Makes one query for each of the entries, in a map with a single component."""
        n = len(entries)
        return cls(cell_map, n, np.arange(n), np.zeros(n, np.int64), entries, np.full(n, factor))

    def estimate(self, summaries: Ints, variances: Floats) -> tuple[Floats, Floats]:
        """Returns the estimates and their standard deviations, each by step and query.

        `summaries` has the noisy values of `cells`, with a row a step. `variances` has the variance
        of one cell's noise at each step.
        """
        # In C order, numpy adds a step's squares the same way however many steps come with it.
        squares = np.sort(summaries[:, self._probes].astype(float, order="C") ** 2, axis=2)
        sums, probed = _sum_medians(
            np.ascontiguousarray(summaries),
            np.sum(squares * self._probe_weights, axis=2),
            self._owners,
            self._probe_rows,
            self._places,
            self._signs,
            self._factors,
            self._queries,
        )
        # The probes measure noise and collisions together, so they replace the known noise of the
        # sketched terms, unless they come out lower.
        noise = variances[:, None]
        return sums, np.sqrt(
            noise * self.plain_gain + np.maximum(noise * self.sketched_gain, probed)
        )


def _distinct_cells(read: Ints, cells: int) -> tuple[Ints, Ints]:
    """Returns the distinct cells in order, and each read's place among them.

    It sorts the reads, or where that would be slower, marks them in a table of all `cells`.
    """
    if len(read) * math.log2(len(read) + 1) < cells:
        return np.unique(read, return_inverse=True)
    seen = np.zeros(cells, bool)
    seen[read] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[read]
