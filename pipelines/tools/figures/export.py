"""Brings a file or a database table up to date with a job's figures.

A target keeps a `Receipt` of what it holds, which is written in the same transaction as its rows.
After an export, the target has the rows that a first export would have given it. Since a step's
rows use no later step, that usually means adding the new steps and no more.

The *target* is that file or table. Without the receipt, a repeated export would duplicate rows, or
mix those of two jobs. A *view* says which *figures* (releases, ratios and changes) to export.
"""

import hashlib
import json
import logging
import os
from dataclasses import asdict, dataclass

import pyarrow as pa

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.tools.figures.build import build_figures
from fastgame_beam.pipelines.tools.figures.table import FigureTable
from fastgame_beam.pipelines.tools.figures.targets.choice import target_for
from fastgame_beam.pipelines.tools.figures.view import View
from fastgame_beam.pipelines.tools.reader.folder import OutputFolder
from fastgame_beam.pipelines.tools.reader.scope import data_warnings, interval_scope

_LOG = logging.getLogger(__name__)
FORMAT_VERSION = 1
_REPLACE = "Export to another target, or pass `--replace` to replace all its rows."


@dataclass(frozen=True)
class Receipt:
    """What a target holds.

    Attributes:
        job: a hash of the job's first manifest.
        view: a hash of the view's figures, and of `--smooth`.
        last_step: the last step that was exported, or 0.
        last_file: a hash of that step's file. Two jobs with equal settings differ in its noise.
        withdrawn: the steps that were left out as withdrawn.
    """

    job: str
    view: str
    last_step: int
    last_file: str
    withdrawn: list[int]

    def as_json(self) -> str:
        return json.dumps({"format_version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def parse(cls, text: str, target: str) -> "Receipt":
        try:
            fields = dict(json.loads(text))
            if fields.pop("format_version") <= FORMAT_VERSION:
                return cls(**fields)
        except (ValueError, KeyError, TypeError):
            raise FastGameError(f"The receipt of {target} is damaged. {_REPLACE}") from None
        raise FastGameError(f"{target} was written by a later version. Upgrade fastgame-beam.")


def table_of(folder: OutputFolder, view: View, *, smooth: bool = False) -> pa.Table:
    """Returns all the rows that an export would write."""
    return _rows(folder, view, smooth, first_step=1).whole()


def export(
    folder: OutputFolder,
    to: str | os.PathLike[str],
    view: View,
    *,
    smooth: bool = False,
    table: str | None = None,
    replace: bool = False,
) -> int:
    """Updates a target in one transaction, and returns how many rows were written.

    It compares the target's receipt with the output, refuses one of another job or view, and
    rewrites the rows from the first step that differs. With `replace` it rewrites them all.
    """
    target = target_for(os.fspath(to), table)
    last_step = max(folder.released, default=0)
    receipt = Receipt(
        job=_digest(json.dumps(folder.manifests[0], sort_keys=True).encode()),
        view=_view_digest(view, smooth),
        last_step=last_step,
        last_file=_digest(folder.release_file(last_step)) if last_step else "",
        withdrawn=list(folder.withdrawn),
    )
    with target.transaction():
        first_step = 1
        stored_text = target.read_receipt()
        if stored_text is not None and not replace:
            stored = Receipt.parse(stored_text, target.name)
            if stored == receipt:
                return 0
            _check_continues(stored, receipt, folder, target.name)
            # Later rows may have been smoothed with a withdrawn step, or compared with it.
            # So start at the first step that was withdrawn or restored since, if there is one.
            first_step = min([stored.last_step + 1, *{*stored.withdrawn} ^ {*receipt.withdrawn}])
        rows = _rows(folder, view, smooth, first_step)
        return target.write(first_step, rows.schema, rows.batches(first_step), receipt.as_json())


def _rows(folder: OutputFolder, view: View, smooth: bool, first_step: int) -> FigureTable:
    """Builds the figures, and logs each caveat that holds from `first_step` on, once."""
    figures = build_figures(folder, view, smooth=smooth, first_step=first_step)
    last_step = max(folder.released, default=0)
    notes = []
    for name in dict.fromkeys(name for figure in figures for name in figure.releases):
        release = folder.release(name)
        notes.append(interval_scope(folder.manifests[-1], release.sketch))
        since = int(release.window_start(max(min(first_step, last_step), 1)))
        notes += data_warnings(folder, name, since, last_step, rows_only=True)
    for note in dict.fromkeys(filter(None, notes)):
        _LOG.warning("%s", note)
    return FigureTable(figures, folder.steps)


def _check_continues(stored: Receipt, new: Receipt, folder: OutputFolder, target: str) -> None:
    """Refuses to put rows beside others that were made from another job, or in another way."""
    last = stored.last_step
    has_last = last in folder.released or last in folder.withdrawn
    if stored.job != new.job or (
        has_last and _digest(folder.release_file(last)) != stored.last_file
    ):
        raise FastGameError(f"{target} holds the figures of another job. {_REPLACE}")
    if last > new.last_step and not has_last:
        raise FastGameError(
            f"{target} has step {last}, which {folder.path} has not: it is of another job, or this "
            f"is an older copy of the output. {_REPLACE}"
        )
    if stored.view != new.view:
        raise FastGameError(
            f"{target} was exported with another view, or another choice of `--smooth`, so its "
            f"rows would not match the new ones. {_REPLACE}"
        )


def _view_digest(view: View, smooth: bool) -> str:
    """Hashes only the keys that are set, so that adding a key to views keeps stored hashes."""
    figures = {
        shown.name: {
            key: asdict(value) if key == "source" else value
            for key, value in vars(shown).items()
            if key != "setting" and value not in (None, "")
        }
        for shown in view.figures
    }
    return _digest(json.dumps([figures, smooth], sort_keys=True).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
