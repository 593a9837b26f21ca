"""Budget accounting across jobs: a folder in which jobs over the same people share one total.

Before it publishes, a job writes a *claim* of its rho, and of the epsilon and delta that it states.
Claims are numbered JSON files, each created once and never changed. Of two jobs that try for the
same number, one fails, reads the other's claim, and tries for the next. A job whose figures rise
later writes a further claim for the difference.

A ledger's figures are for all time, or for one *term*: the time, such as 52 weeks or one period,
after which its jobs' budgets begin again. A job that claimed for all time and then goes on in
further terms claims their cost too.

Claims of format 1 state no epsilon, and no delta but that of discovered keys. Their jobs claim the
rest at their next run.

Privacy loss adds up over jobs. Without a ledger, each could keep to its own budget while together
they reveal far more about a person than was intended.
"""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.steps import duration
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import as_json
from fastgame_beam.transforms.planning.statement import guarantee_of_stay, worst_multiple

FORMAT_VERSION = 2
_CLAIM_NAME = re.compile(r"claim-(\d+)\.json")
_ROUNDING = 1e-12  # relative; amounts this close are equal

Claim = dict[str, Any]  # as stored


class Cost(NamedTuple):
    """An amount of privacy loss. Each of the three adds up over jobs."""

    rho: float
    epsilon: float
    delta: float

    @classmethod
    def of_job(cls, job: Job) -> "Cost":
        """Returns the job's rho, with what it reserves for later releases, and its guarantee.

        Epsilon and delta are those stated under `adaptive_keys`, which hold with no condition.
        """
        stated = job.plan.statement()["adaptive_keys"]
        return cls(job.plan.privacy.rho, stated["epsilon"], stated["delta"])

    @classmethod
    def of_all_terms(cls, job: Job) -> "Cost":
        """Returns the most that a job costs a unit that stays to its end, with late events."""
        plan = job.plan
        releases = [each.release for each in plan.releases]
        times = worst_multiple(releases, plan.terms)
        return cls(
            plan.privacy.rho * times, *guarantee_of_stay(plan.privacy, releases, plan.terms, times)
        )

    @classmethod
    def of_claims(cls, claims: Sequence[Claim]) -> "Cost":
        """Adds up stored claims. One of format 1 has no `epsilon` or `delta`."""
        return cls(
            math.fsum(each["rho"] for each in claims),
            math.fsum(each.get("epsilon", 0.0) for each in claims),
            # A job that discovers keys sets aside half of its delta for them.
            math.fsum(each.get("delta", 2 * each.get("keys_delta", 0.0)) for each in claims),
        )

    def beyond(self, paid: "Cost") -> "Cost":
        """Returns how much this cost exceeds `paid` by, in each of its parts, ignoring rounding."""
        pairs = zip(self, paid, strict=True)
        return Cost(*(due - had if due > had * (1 + _ROUNDING) else 0.0 for due, had in pairs))


class Balance(NamedTuple):
    """A ledger as one job finds it.

    Attributes:
        total: the most rho that all jobs may claim.
        total_delta: the most delta, if the ledger limits that.
        spent: by all claims, the job's own included.
        needed: what the job has yet to claim.
        unstated_jobs: those whose claims are all of format 1, so that `spent` has only part of
            their epsilon and delta.
        is_unstated: whether the job is one of those.
        term: the length of time that these figures cover, or None for all time.
    """

    total: float
    total_delta: float | None
    spent: Cost
    needed: Cost
    unstated_jobs: int
    is_unstated: bool
    term: str | None = None

    @property
    def remaining(self) -> float:
        """The rho that is left."""
        return max(self.total - self.spent.rho, 0)

    @property
    def rho_fits(self) -> bool:
        return self.needed.rho <= self.remaining + _ROUNDING * self.total

    @property
    def delta_fits(self) -> bool:
        """A job that claimed under format 1 has spent its delta already, and is only recorded."""
        if self.total_delta is None or self.is_unstated or not self.needed.delta:
            return True
        return self.spent.delta + self.needed.delta <= self.total_delta * (1 + _ROUNDING)


def read_claims(folder: str) -> list[Claim]:
    """Returns every claim in order. Refuses a ledger in which one is missing or damaged."""
    matches = map(_CLAIM_NAME.fullmatch, storage.names_in(folder))
    last = max((int(match[1]) for match in matches if match), default=0)
    return [_read_claim(_claim_path(folder, number)) for number in range(1, last + 1)]


def balance(job: Job, job_id: str | None, claims: Sequence[Claim]) -> Balance:
    """Adds up the claims. Refuses a job whose budget cannot be added to theirs."""
    assert job.ledger is not None
    own = [each for each in claims if each["job_id"] == job_id]
    # The job first claimed for all time (a claim's `period` is its term), and now renews its budget
    # each term. It must then pay for all its terms.
    outgrew_all_time = bool(own) and not own[0]["period"] and _protected_period(job) is not None
    if claims:
        _check_same_totals(job, claims)
    if claims and not outgrew_all_time:
        _check_same_terms(job, claims[0])
    cost = Cost.of_all_terms(job) if outgrew_all_time else Cost.of_job(job)
    stated = {each["job_id"] for each in claims if "epsilon" in each}
    unstated = {each["job_id"] for each in claims} - stated
    return Balance(
        total=job.ledger.rho,
        total_delta=_recorded_total_delta(claims) or job.ledger.delta,
        spent=Cost.of_claims(claims),
        needed=cost.beyond(Cost.of_claims(own)),
        unstated_jobs=len(unstated),
        is_unstated=job_id in unstated,
        term=None if outgrew_all_time else _protected_period(job),
    )


def claim(job: Job, job_id: str, *, only_check: bool = False) -> None:
    """Claims what the job has not claimed yet, or refuses the job if that does not fit.

    With `only_check`, it refuses in the same way and writes nothing.
    """
    if not job.ledger:
        return
    while True:  # until the claims that are read hold ours, whoever else is writing
        claims = read_claims(job.ledger.path)
        found = balance(job, job_id, claims)
        if not any(found.needed) and found.total_delta == _recorded_total_delta(claims):
            return
        _check_fits(job.ledger.path, found)
        if only_check:
            return
        entry = {
            "format_version": FORMAT_VERSION,
            "job_id": job_id,
            "output": job.output.path,
            **found.needed._asdict(),
            "keys_delta": math.fsum(each.release.keys_delta for each in job.plan.releases),
            "total": found.total,
            "total_delta": found.total_delta,
            "period": found.term,
            "phase": _period_phase(job) if found.term else None,
        }
        storage.create_once(_claim_path(job.ledger.path, len(claims) + 1), as_json(entry))


def _read_claim(path: str) -> Claim:
    """Reads one claim, and refuses it if it is missing, damaged or of a newer format."""
    try:
        stored: Claim = json.loads(storage.read(path))
        version = int(stored["format_version"])
        amounts = ("rho", "epsilon", "delta") if version == FORMAT_VERSION else ("rho",)
        is_whole = all(0 <= stored[name] < math.inf for name in amounts)
    except (OSError, ValueError, KeyError, TypeError):
        is_whole = False
    if not is_whole:
        raise FastGameError(
            f"{path} is missing or damaged, so what the ledger has spent is not known. Restore it "
            "from a copy."
        )
    if version > FORMAT_VERSION:
        raise FastGameError(f"{path} has format version {version}. Upgrade fastgame-beam.")
    return stored


def _recorded_total_delta(claims: Sequence[Claim]) -> float | None:
    """The first claim that gives a limit on delta fixes it for all jobs."""
    return next((each["total_delta"] for each in claims if each.get("total_delta")), None)


def _check_same_totals(job: Job, claims: Sequence[Claim]) -> None:
    assert job.ledger is not None
    path = job.ledger.path
    first = claims[0]
    if first["total"] != job.ledger.rho:
        raise FastGameError(
            f"The ledger in {path} began with a total of rho = {first['total']:g}. "
            "Give `privacy.ledger.rho` that value."
        )
    total_delta = _recorded_total_delta(claims)
    if total_delta and job.ledger.delta not in (None, total_delta):
        raise FastGameError(
            f"The ledger in {path} has a total of delta = {total_delta:g}. "
            "Give `privacy.ledger.delta` that value."
        )


def _check_same_terms(job: Job, first: Claim) -> None:
    """Refuses a job whose terms differ in length or in starting time from the first claim's."""
    assert job.ledger is not None
    path = job.ledger.path
    if first["period"] != _protected_period(job):
        protects = f"a period of {first['period']}" if first["period"] else "all time"
        raise FastGameError(
            f"The budgets in {path} are for {protects}, and this job's is not, so they "
            "do not add up. Give it the same `protect` and `per`, or a ledger of its own."
        )
    if first["phase"] != _period_phase(job):
        raise FastGameError(
            f"This job's periods do not begin when those in {path} do, so one of theirs "
            "would cost it twice. Give it the same `timezone` and a `start` on which one of theirs "
            "begins, or a ledger of its own."
        )


def _check_fits(path: str, found: Balance) -> None:
    advice = (
        "Nothing was published. Lower the budget of a job that has not begun, or add fewer steps "
        "to one that has."
    )
    if not found.rho_fits:
        raise FastGameError(
            f"This job needs rho = {found.needed.rho:.5g}, and the ledger in {path} has "
            f"{found.remaining:.5g} left of {found.total:g}. {advice}"
        )
    if found.total_delta and not found.delta_fits:
        left = max(found.total_delta - found.spent.delta, 0)
        raise FastGameError(
            f"This job needs delta = {found.needed.delta:.5g}, and the ledger in {path} has "
            f"{left:.5g} left of {found.total_delta:g}. {advice}"
        )


def _protected_period(job: Job) -> str | None:
    """Returns the length of the term that the job's budget covers, or None for all time."""
    unit = job.plan.limit
    return unit.term_length(job.plan.steps) if unit else None


def _period_phase(job: Job) -> str | None:
    """Returns a text that is equal for jobs whose periods, of one length, begin together."""
    period = _protected_period(job)
    if period is None:
        return None
    steps = job.plan.steps
    # The text is the start modulo the length: in microseconds, or in local days or months.
    on_calendar = CalendarLength.parse(period, steps.timezone)
    if not on_calendar:
        return str(steps.start_micros % duration(period))
    start = steps.local_start
    clock = f"{on_calendar.zone} {start.time()}"
    if on_calendar.days:
        return f"{clock} {start.toordinal() % on_calendar.days}"
    return f"{clock} {start.day} {(12 * start.year + start.month) % on_calendar.months}"


def _claim_path(folder: str, number: int) -> str:
    return f"{folder}/claim-{number:06d}.json"
