"""A folder in which jobs over the same people share one total of rho.

Claims are numbered files, each created once. Of two jobs that try for the same number one fails,
reads the other's claim, and tries for the next.
"""

import json
import math
import re
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.steps import as_datetime, duration
from fastgame_beam.core.written_times import zone_named
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import as_json

FORMAT_VERSION = 1
_CLAIM = re.compile(r"claim-(\d+)\.json")


class Balance(NamedTuple):
    """What all jobs have claimed of a ledger's `total`, and how much of that is one job's `own`."""

    total: float
    spent: float
    own: float

    @property
    def remaining(self) -> float:
        return max(self.total - self.spent, 0)


def read_claims(folder: str) -> list[dict[str, Any]]:
    numbers = sorted(int(m[1]) for m in map(_CLAIM.fullmatch, storage.names_in(folder)) if m)
    claims = []
    for number in range(1, max(numbers, default=0) + 1):
        try:
            claim = json.loads(storage.read(path := _path(folder, number)))
            version, _ = int(claim["format_version"]), float(claim["rho"])
        except (OSError, ValueError, KeyError, TypeError):
            raise FastGameError(
                f"{path} is missing or damaged, so what the ledger has spent is not known. Restore "
                "it from a copy."
            ) from None
        if version > FORMAT_VERSION:
            raise FastGameError(f"{path} has format version {version}. Upgrade fastgame-beam.")
        claims.append(claim)
    return claims


def balance(job: Job, job_id: str | None, claims: list[dict[str, Any]] | None = None) -> Balance:
    """Refuses a job that reads the ledger in another way than those before it."""
    assert job.ledger is not None
    claims = read_claims(job.ledger.path) if claims is None else claims
    if claims and claims[0]["total"] != job.ledger.rho:
        raise FastGameError(
            f"The ledger in {job.ledger.path} began with a total of rho = {claims[0]['total']:g}. "
            "Give `privacy.ledger.rho` that value."
        )
    if claims and claims[0]["period"] != _period(job):
        protects = f"a period of {claims[0]['period']}" if claims[0]["period"] else "all time"
        raise FastGameError(
            f"The budgets in {job.ledger.path} are for {protects}, and this job's is not, so they "
            "do not add up. Give it the same `protect` and `per`, or a ledger of its own."
        )
    if claims and claims[0]["phase"] != _phase(job):
        raise FastGameError(
            f"This job's periods do not begin when those in {job.ledger.path} do, so one of theirs "
            "would cost it twice. Give it the same `timezone` and a `start` on which one of theirs "
            "begins, or a ledger of its own."
        )
    own = math.fsum(claim["rho"] for claim in claims if claim["job_id"] == job_id)
    return Balance(job.ledger.rho, math.fsum(claim["rho"] for claim in claims), own)


def claim(job: Job, job_id: str, *, only_check: bool = False) -> None:
    """Takes the job's whole rho, its reserve included, unless the job has done so already."""
    while job.ledger:
        claims = read_claims(job.ledger.path)
        found = balance(job, job_id, claims)
        if (needed := job.plan.privacy.rho - found.own) <= 1e-12 * found.total:
            return
        if needed > found.remaining + 1e-12 * found.total:
            raise FastGameError(
                f"This job needs rho = {needed:.5g}, and the ledger in {job.ledger.path} has "
                f"{found.remaining:.5g} left of {found.total:g}. Nothing was published. Lower the "
                "budget of a job that has not begun."
            )
        entry = {
            "format_version": FORMAT_VERSION,
            "job_id": job_id,
            "output": job.output.path,
            "rho": needed,
            "keys_delta": math.fsum(each.release.keys_delta for each in job.plan.releases),
            "total": found.total,
            "period": _period(job),
            "phase": _phase(job),
        }
        if only_check:
            return
        storage.create_once(_path(job.ledger.path, len(claims) + 1), as_json(entry))


def _period(job: Job) -> str | None:
    unit = job.plan.limit
    return unit.describe(job.plan.steps)["per"] if unit and unit.protect == "period" else None


def _phase(job: Job) -> str | None:
    """The same for jobs whose periods, of one length, begin at the same instants."""
    per, steps = _period(job), job.plan.steps
    if not (own := CalendarLength.parse(per, steps.timezone)):
        return per and str(steps.start_micros % duration(per))
    start = as_datetime(steps.start_micros).astimezone(zone_named(own.zone))
    if own.days:
        return f"{own.zone} {start.time()} {start.toordinal() % own.days}"
    return f"{own.zone} {start.time()} {start.day} {(12 * start.year + start.month) % own.months}"


def _path(folder: str, number: int) -> str:
    return f"{folder}/claim-{number:06d}.json"
