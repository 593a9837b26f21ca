"""Writes a job's `Status` as a Prometheus text file, for node_exporter's textfile collector.

The file holds exact counts and whether a run failed, so it is secret, and is refused a place in
any output folder. It is replaced by a rename, so a scrape never sees half of it.
"""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import instant, now_micros
from fastgame_beam.pipelines.runs.status import Account, Status
from fastgame_beam.transforms.storage import is_url

_HEADER = "# SECRET: exact counts, which are not differentially private. Never publish them.\n"
_EVENT_OUTCOMES = (
    "rejected",
    "unmatched",
    "late",
    "late_dropped",
    "repeated",
    "clipped",
    "dropped",
    "cut",
)
_VALUE_OUTCOMES = ("read", "clipped", "late", "repeated", "dropped")

# Each name follows `fastgame_`. One that ends in `_total` is a counter, and the rest are gauges.
_HELP = {
    "status_timestamp_seconds": "When this file was written.",
    "exit_code": "That of the last `fastgame run`. It is absent while one is at work.",
    "last_step": "The last published step, or 0.",
    "steps_behind": "Steps that have ended and are not published.",
    "seconds_behind": "For how long the first of those has been due.",
    "waiting": "1 if the next step is due and waits for its input.",
    "steps_left": "Steps until the job's last.",
    "withdrawn_steps": "Steps that are marked as wrong.",
    "rho": "The job's privacy budget.",
    "ledger_rho_left": "The budget that the job's ledger has left.",
    "last_run_timestamp_seconds": "When a run last released a step.",
    "last_run_records": "Records that the last run read.",
    "last_run_events": "Events of the last run, by release and outcome.",
    "last_run_value": "Absolute value in the last run, by release and outcome.",
    "last_run_lost_share": "The share of the value that the last run clipped, and that it dropped.",
    "records_total": "Records that all runs read.",
    "events_total": "Events of all runs, by release and outcome.",
    "value_total": "Absolute value in all runs, by release and outcome.",
}


@dataclass(frozen=True)
class _Sample:
    name: str
    value: float | None  # None leaves the sample out
    labels: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class MetricsFile:
    """The text file at `path`. Every sample has the job file's absolute path as a label."""

    path: str
    job_file: str

    def check_place(self, *own_folders: str) -> None:
        """Refuses a path that is remote, or in the job's `own_folders` or any job's output."""
        if is_url(self.path):
            raise FastGameError(f"`--metrics-file` must be on a local disk, not {self.path}.")
        given = Path(self.path)
        # The rename replaces a link and not its target, so only the folder is resolved.
        folder = given.parent.resolve()
        own = {Path(each).resolve() for each in own_folders if not is_url(each)}
        for parent in (folder, *folder.parents):
            if parent in own or _is_output(parent):
                raise FastGameError(
                    f"`--metrics-file` holds secret counts, and cannot lie in {parent}: an output "
                    "folder is public, and a state folder holds only the job's own files."
                )
        if given.is_dir() or not folder.is_dir():
            raise FastGameError(
                f"`--metrics-file` must name a file in a folder that exists, not {self.path}."
            )

    def write(self, status: Status | None, exit_code: int | None = None) -> None:
        """Replaces the file. `status` is None if the job or its state could not be read."""
        samples = [
            _Sample("status_timestamp_seconds", now_micros() / 1e6),
            _Sample("exit_code", exit_code),
            *(_samples(status) if status else ()),
        ]
        # The collector reads only names that end in `.prom`, so it passes over the draft.
        folder = os.path.dirname(os.path.abspath(self.path))
        descriptor, draft = tempfile.mkstemp(dir=folder, prefix=".fastgame-", suffix=".draft")
        try:
            with open(descriptor, "w", encoding="utf-8", errors="backslashreplace") as file:
                os.fchmod(descriptor, 0o640)  # the collector reads it through its group
                file.write(self._text(samples))
            os.replace(draft, self.path)
        except BaseException:
            os.unlink(draft)
            raise

    def _text(self, samples: list[_Sample]) -> str:
        lines = []
        for name, meaning in _HELP.items():
            family = [each for each in samples if each.name == name and each.value is not None]
            if family:
                kind = "counter" if name.endswith("_total") else "gauge"
                lines += [f"# HELP fastgame_{name} {meaning}", f"# TYPE fastgame_{name} {kind}"]
            for sample in family:
                labels = {"job_file": self.job_file} | sample.labels
                spelt = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
                lines.append(f"fastgame_{name}{{{spelt}}} {sample.value!r}")
        return _HEADER + "".join(f"{line}\n" for line in lines)


def _is_output(folder: Path) -> bool:
    return (folder / "manifest.json").exists() and (folder / "releases").is_dir()


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")


def _samples(status: Status) -> Iterator[_Sample]:
    yield _Sample("last_step", status.last_step.step if status.last_step else 0)
    yield _Sample("steps_behind", status.behind.steps)
    yield _Sample("seconds_behind", status.behind.seconds)
    yield _Sample("waiting", int(bool(status.behind.steps and status.waiting_for)))
    yield _Sample("steps_left", status.budget.steps_left)
    yield _Sample("withdrawn_steps", len(status.withdrawn))
    yield _Sample("rho", status.budget.rho)
    yield _Sample("ledger_rho_left", status.budget.ledger_rho_left)
    if status.last_run:
        yield _Sample("last_run_timestamp_seconds", instant(status.last_run.ended) / 1e6)
        yield from _account_samples(status.last_run, "last_run_{}")
        yield from _share_samples(status.last_run)
    if status.all_runs:
        yield from _account_samples(status.all_runs, "{}_total")


def _share_samples(account: Account) -> Iterator[_Sample]:
    """Yields the shares of each release's value that were clipped and dropped.

    An alert cannot divide these out itself, since a run may drop what an earlier one read.
    """
    for release, losses in account.releases.items():
        if value := losses.value:
            shares = {"clipped": value.clipped_share, "dropped": value.dropped_share}
            for outcome, share in shares.items():
                labels = {"release": release, "outcome": outcome}
                yield _Sample("last_run_lost_share", share, labels)


def _account_samples(account: Account, pattern: str) -> Iterator[_Sample]:
    """Yields the counts of records, events and value of one run, or of all runs (an `Account`).

    `pattern`, such as `last_run_{}`, turns `records`, `events` or `value` into a metric's name.
    """
    yield _Sample(pattern.format("records"), account.records)
    for release, losses in account.releases.items():
        counts = {"read": losses.events} | {key: getattr(losses, key) for key in _EVENT_OUTCOMES}
        for outcome, count in counts.items():
            labels = {"release": release, "outcome": outcome}
            yield _Sample(pattern.format("events"), count, labels)
        for outcome in _VALUE_OUTCOMES if losses.value else ():
            labels = {"release": release, "outcome": outcome}
            yield _Sample(pattern.format("value"), getattr(losses.value, outcome), labels)
