"""The files of an output folder: its manifests, releases and snapshots."""

import functools
import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of
from fastgame_beam.core.release import Release
from fastgame_beam.core.sketches.key_lists import key_parts
from fastgame_beam.core.sketches.snapshot import unpack_snapshot
from fastgame_beam.core.steps import Steps, as_datetime
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.answers import Answer
from fastgame_beam.transforms.outputs.manifests import damaged_manifest, read_manifests
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, release_name, snapshot_name
from fastgame_beam.transforms.outputs.release_files import parse_rows
from fastgame_beam.transforms.planning.planned_release import Planned


class Rows(NamedTuple):
    """One release's rows at one step.

    `queries` says what each standing row answers, by its name, wherever the manifests settle that.
    """

    standing: list[Answer]
    ad_hoc: list[Answer]
    queries: dict[str, Any]


class OutputFolder:
    """A folder as it was when opened. `manifests` are in order, so the last one is in force."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.manifests = read_manifests(path)
        if not self.manifests:
            raise FastGameError(
                f"{path} has no {MANIFEST}. Name the folder that `fastgame run` publishes to."
            )
        try:
            self._format = self.manifests[0]["format"]
            self.released = self._steps_in("releases", self._format)
            self.steps = Steps(**self.manifests[-1]["steps"])
            self._releases = {
                name: Planned.from_description(name, description)
                for name, description in self.manifests[-1]["releases"].items()
            }
        except (ValueError, KeyError, TypeError) as error:
            raise damaged_manifest(path) from error
        self.snapshots = {
            name: self._steps_in(f"snapshots/{name}", "snap") for name in self._releases
        }
        self.cells = functools.lru_cache(maxsize=2)(self._read_snapshot)

    def planned(self, name: str) -> Planned:
        return self._releases[one_of("release", name, self._releases)]

    def release(self, name: str) -> Release:
        return self.planned(name).release

    def starts(self, release: str, queries: Sequence[Any]) -> list[int]:
        """The step from which each checked query counts."""
        planned = self.planned(release)
        if not planned.added:
            return [planned.first] * len(queries)
        return [planned.query_starts.get(query, planned.first) for query in queries]

    def as_key(self, release: str, asked: Any) -> Any:
        """A query, with a key of several fields taken apart."""
        reads = self.manifests[-1]["releases"][release].get("reads", [{}])
        if not isinstance(fields := reads[0].get("key"), list):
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

    def rows(self, step: int) -> dict[str, Rows]:
        """A step's rows, by release."""
        file = f"{self.path}/{release_name(step, self._format)}"
        data, time = storage.read(file), as_datetime(self.steps.end(step))
        found: dict[str, list[Answer]] = {name: [] for name in self._releases}
        try:
            for row in parse_rows(data, self._format):
                row["time"] = time
                found[row["release"]].append(Answer(**row))
        except Exception as error:  # each format's parser has errors of its own
            raise FastGameError(f"{file} is damaged. Restore it from a copy.") from error
        return {name: self._sorted_out(name, step, rows) for name, rows in found.items()}

    def _sorted_out(self, release: str, step: int, rows: list[Answer]) -> Rows:
        """Standing rows come first. An ad hoc row may have any name, so names alone do not tell."""
        planned, lists = self._releases[release], list[dict[str, Any]]()
        if planned.release.sketch.discovers:
            return Rows(rows, [], {row.query: row.query for row in rows})
        for manifest in self.manifests:
            queries = manifest["releases"].get(release, {}).get("queries", {})
            if "from_step" not in manifest:  # a live job cannot say when a change takes effect
                lists.append(queries)
            elif manifest["from_step"] <= step:
                lists = [queries]
        if planned.added and planned.added[-1][1] > step:  # a listed key may wait for its start
            starts = planned.query_starts
            lists = [{n: q for n, q in own.items() if starts.get(n, 0) <= step} for own in lists]
        if len(lists) > 1:
            names = [row.query for row in rows]
            lists = [each for each in lists if [*each] == names[: len(each)]] or [{}]
        standing, settled = rows[: max(map(len, lists))], lists[0]
        for other in lists[1:]:
            settled = {n: query for n, query in settled.items() if other.get(n, query) == query}
        return Rows(standing, rows[len(standing) :], settled)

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
        pattern = re.compile(rf"step-(\d+)\.{re.escape(suffix)}")
        matches = map(pattern.fullmatch, storage.names_in(f"{self.path}/{folder}"))
        return sorted(int(match[1]) for match in matches if match)
