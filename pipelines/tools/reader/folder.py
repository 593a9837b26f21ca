"""Reads a job's output folder, for `Published` and the report, and refuses damaged files.

A job publishes each release (one statistic, such as orders by city) once for each step (a stretch
of time, such as a day). Its settings can change between steps, so a file means nothing without the
settings that held when it was written. This module matches the two up. The folder holds:

- manifests, which state the job's public parameters. A new one is added when they change.
- release files, each with one step's rows. A row answers a standing query, which the job lists and
  so answers at every step, or an ad hoc query, which was sent to a running job.
- snapshots, each with all of one release's noisy counters ("cells") at a step.
- the allowances that the job chose for itself, if any. An allowance limits what a unit (the person
  or thing protected) may add in each period, such as a week, and so sets the noise.
"""

import functools
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.key_lists import key_parts
from fastgame_beam.core.sketches.quantiles import Quantiles
from fastgame_beam.core.sketches.snapshot import unpack_snapshot
from fastgame_beam.core.steps import Steps, as_datetime
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.outputs.manifests import damaged_manifest, read_manifests
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, release_name, snapshot_name
from fastgame_beam.transforms.outputs.release_files import parse_rows
from fastgame_beam.transforms.outputs.withdrawals import read_withdrawals
from fastgame_beam.transforms.planning.choices import is_auto, read_choices, schedule_of
from fastgame_beam.transforms.planning.planned_release import PlannedRelease


def numbers_of(row: Answer) -> tuple[float, float, float, float]:
    return row.estimate, row.stddev, row.low, row.high


class Rows(NamedTuple):
    """One release's rows at one step.

    Attributes:
        standing: those of the queries that the job lists, or of the keys that it discovered.
        ad_hoc: those of queries that arrived while it ran.
        queries: the key or rectangle behind each standing row's name. A name is left out if the
            manifests do not settle which query it stood for at this step.
    """

    standing: list[Answer]
    ad_hoc: list[Answer]
    queries: dict[str, Any]


class OutputFolder:
    """An output folder as it was when opened.

    Attributes:
        manifests: in order, so the last one is in force.
        format: that of the release files.
        steps: the job's calendar.
        withdrawn: the operator's notes on steps that were wrong, by step. Those steps are left out
            of `released` and `snapshots`.
        released: the steps that have a file of rows, in order.
        choices: for each release under `allowance: auto`, the limits on a unit that it has chosen.
        snapshots: for each release, the steps that have a snapshot.
        cells: reads the noisy cells of a release at a step, from its snapshot.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.manifests = read_manifests(path)
        if not self.manifests:
            raise FastGameError(
                f"{path} has no {MANIFEST}. Name the folder that `fastgame run` publishes to."
            )
        self.withdrawn = read_withdrawals(path)
        try:
            self.format: str = self.manifests[0]["format"]
            self.released = self._steps_in("releases", self.format)
            self.steps = Steps(**self.manifests[-1]["steps"])
            self._releases = {
                name: PlannedRelease.from_description(name, description)
                for name, description in self.manifests[-1]["releases"].items()
            }
        except (ValueError, KeyError, TypeError) as error:
            raise damaged_manifest(path) from error
        # A choice is published before its step's rows, so reading it later cannot miss one.
        self.choices = read_choices(path)
        for name, planned in self._releases.items():
            if is_auto(planned.release):
                self._releases[name] = self._with_choices(planned)
        self.snapshots = {
            name: self._steps_in(f"snapshots/{name}", "snap") for name in self._releases
        }
        self.cells = functools.lru_cache(maxsize=2)(self._read_snapshot)

    def _with_choices(self, planned: PlannedRelease) -> PlannedRelease:
        """Gives a release the allowances that it chose, on which each period's noise depends."""
        release = planned.release
        allowance = release.budget.allowance
        assert allowance is not None and allowance.auto is not None
        made = self.choices.get(release.name, [])
        first_step = max(allowance.periods.first_step(allowance.auto.first_period), planned.first)
        # Once the first step that needs a chosen allowance is published, a choice must be on file.
        # Without one, every interval would be computed from the wrong amount of noise.
        is_due = planned.is_live(first_step) and max(self.released, default=0) >= first_step
        try:
            if made or not is_due:
                return replace(planned, release=release.with_chosen(schedule_of(release, made)))
        except ValueError:
            pass
        raise FastGameError(
            f"{self.path}/allowances lacks the allowances that `{release.name}` chose, or is "
            "damaged, so the size of its noise is not known. Restore that folder from a copy."
        )

    @property
    def release_names(self) -> list[str]:
        return list(self._releases)

    def key_fields(self, release: str) -> tuple[str, ...]:
        """Returns the names of the input fields that make up a key, if the manifest has them.

        A release of quantiles adds a last part, `quantile`, which says which quantile a row gives.
        """
        sketch = self.release(release).sketch
        reads = self.manifests[-1]["releases"][release].get("reads", [{}])
        key = reads[0].get("key") if sketch.query_field == "key" else None
        fields = tuple(key) if isinstance(key, list) else (key,) if key else ()
        if isinstance(sketch, Quantiles) and len(fields) == sketch.key_fields:
            return (*fields, "quantile")
        return fields

    def planned(self, name: str) -> PlannedRelease:
        return self._releases[one_of("release", name, self._releases)]

    def release(self, name: str) -> Release:
        return self.planned(name).release

    def starts(self, release: str, queries: Sequence[Any]) -> list[int]:
        """Returns the first step whose events each query counts.

        That is the release's first step, or a later one for a key that was added to the job later.

        Args:
            queries: keys or rectangles, as `sketch.query` returns them.
        """
        planned = self.planned(release)
        if not planned.added:
            return [planned.first] * len(queries)
        sketch = planned.release.sketch
        keys = getattr(sketch, "keys", ())  # only a list of keys can be added to
        starts = dict(zip(keys, planned.key_starts(np.arange(len(keys))).tolist(), strict=True))
        return [starts.get(sketch.key_of(query), planned.first) for query in queries]

    def as_key(self, release: str, asked: Any) -> Any:
        """Splits a key of several fields into its parts. Any other query is returned as it is."""
        if len(fields := self.key_fields(release)) < 2:
            return asked
        if (parts := key_parts(asked, len(fields))) is None:
            raise FastGameError(
                f"A key of `{release}` has {len(fields)} fields. Give it as a JSON array, in the "
                f"order {json.dumps(fields)}, or in Python as a tuple inside a list of keys."
            )
        return parts

    def standing(self, release: str) -> dict[str, Any]:
        """The standing queries now in force, by name."""
        return dict(self.manifests[-1]["releases"][release]["queries"])

    def known_keys(self, release: str) -> set[str]:
        """The keys that a release lists, or that it has discovered and had at the last step."""
        if self.release(release).sketch.discovers and self.released:
            return set(self.rows(self.released[-1])[release].queries)
        return set(self.standing(release))

    def release_file(self, step: int) -> bytes:
        return storage.read(f"{self.path}/{release_name(step, self.format)}")

    def rows(self, step: int) -> dict[str, Rows]:
        """A step's rows, by release."""
        data = self.release_file(step)
        time = as_datetime(self.steps.end(step))
        found: dict[str, list[Answer]] = {name: [] for name in self._releases}
        try:
            for row in parse_rows(data, self.format):
                row["time"] = time
                found[row["release"]].append(Answer(**row))
        except Exception as error:  # each format's parser has errors of its own
            file = f"{self.path}/{release_name(step, self.format)}"
            raise FastGameError(f"{file} is damaged. Restore it from a copy.") from error
        return {name: self._sorted_out(name, step, rows) for name, rows in found.items()}

    def _sorted_out(self, release: str, step: int, rows: list[Answer]) -> Rows:
        """Splits one release's rows at a step into the standing ones and the ad hoc ones."""
        count, queries = self.standing_rows(release, step, [row.query for row in rows])
        return Rows(rows[:count], rows[count:], queries)

    def standing_rows(
        self, release: str, step: int, names: list[str]
    ) -> tuple[int, dict[str, Any]]:
        """Tells standing rows, which come first, from ad hoc ones, which may have any name.

        Args:
            names: those of all the release's rows at that step, in order.

        Returns:
            How many rows are standing, and their `Rows.queries`.
        """
        if self._releases[release].release.sketch.discovers:
            return len(names), {name: name for name in names}
        possible = self._possible_standing_queries(release, step)
        # Keep the lists whose names match the file's first rows, in order.
        if len(possible) > 1:
            possible = [each for each in possible if list(each) == names[: len(each)]] or [{}]
        count = max(map(len, possible))
        # Drop any name to which two of the remaining lists give different queries.
        agreed = possible[0]
        for other in possible[1:]:
            agreed = {
                name: query for name, query in agreed.items() if other.get(name, query) == query
            }
        return count, agreed

    def _possible_standing_queries(self, release: str, step: int) -> list[dict[str, Any]]:
        """Each list of standing queries that may have been in force at a step.

        A bounded run says from which step its manifest holds, which leaves one list. A live job
        cannot say when a change takes effect, so any of its lists is possible.
        """
        possible: list[dict[str, Any]] = []
        for manifest in self.manifests:
            queries = manifest["releases"].get(release, {}).get("queries", {})
            if "from_step" not in manifest:
                possible.append(queries)
            elif manifest["from_step"] <= step:
                possible = [queries]
        planned = self._releases[release]
        if not any(first_step > step for _, first_step in planned.added):
            return possible
        starts = planned.query_starts  # a key that was added has no row before its start
        return [
            {name: query for name, query in queries.items() if starts.get(name, 0) <= step}
            for queries in possible
        ]

    def _read_snapshot(self, release: str, step: int) -> Ints:
        file = f"{self.path}/{snapshot_name(step, release)}"
        try:
            stored_step, cells = unpack_snapshot(storage.read(file))
        except FastGameError as error:
            raise FastGameError(f"{file}: {error}") from None
        sizes = [each["releases"].get(release, {}).get("cells") for each in self.manifests]
        if stored_step != step or len(cells) not in sizes:
            raise FastGameError(f"{file} is of another step or release. Restore it from a copy.")
        # Keys that were added later have the last cells, and had counted nothing.
        return np.pad(cells, (0, self.release(release).sketch.cells - len(cells)))

    def _steps_in(self, folder: str, suffix: str) -> list[int]:
        """Lists the steps that have a file in a subfolder, in order, except withdrawn steps."""
        pattern = re.compile(rf"step-(\d+)\.{re.escape(suffix)}")
        matches = map(pattern.fullmatch, storage.names_in(f"{self.path}/{folder}"))
        return sorted({int(match[1]) for match in matches if match}.difference(self.withdrawn))
