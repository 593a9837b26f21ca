"""What is left of a job's reserve and of its ledger, for `fastgame plan`."""

import math
from typing import Any

from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.ledger import balance, read_claims
from fastgame_beam.transforms.storage import is_url


def budgets(job: Job, job_id: str | None) -> dict[str, Any]:
    """`job_id` is that of a job that has begun. Nothing is claimed."""
    return {"reserve": _reserve(job), "ledger": _ledger(job, job_id)}


def _reserve(job: Job) -> dict[str, float] | None:
    """As parts of rho. A retired release refunds nothing."""
    if not (share := job.fixed["privacy.reserve"]):
        return None
    rho = job.plan.privacy.rho
    taken = math.fsum(each.release.budget.rho for each in job.plan.releases) / rho
    left = max(round(1 - taken, 12), 0.0)
    return {"share": share, "left": left, "rho_left": left * rho}


def _ledger(job: Job, job_id: str | None) -> dict[str, Any] | None:
    if not job.ledger:
        return None
    known = {"path": job.ledger.path, "total": job.ledger.rho}
    if is_url(job.ledger.path):
        return known | dict.fromkeys(("spent", "remaining", "needed", "fits"))
    claims = read_claims(job.ledger.path)
    if is_url(job.output.path):  # it was not opened, but its claim names it
        job_id = next((c["job_id"] for c in claims if c["output"] == job.output.path), None)
    found, slack = balance(job, job_id, claims), 1e-12 * job.ledger.rho
    needed = job.plan.privacy.rho - found.own
    return known | {
        "spent": found.spent,
        "remaining": found.remaining,
        "needed": needed if needed > slack else 0.0,
        "fits": needed <= found.remaining + slack,
    }


def describe_budgets(summary: dict[str, Any]) -> list[str]:
    words = []
    if reserve := summary["reserve"]:
        words.append(
            f"Reserve: {reserve['left']:g} of rho is left for later releases, of the "
            f"{reserve['share']:g} set aside. That is rho = {reserve['rho_left']:.5g}."
        )
    if ledger := summary["ledger"]:
        words.append(f"Ledger: {ledger['path']} {_balance(ledger)}")
    return words


def _balance(ledger: dict[str, Any]) -> str:
    total, needed = f"rho = {ledger['total']:g}", ledger["needed"]
    if ledger["spent"] is None:
        return f"is remote and was not opened, so what remains of its {total} is not known."
    own = "This job's claim is part of what is spent."
    if not ledger["fits"]:
        own = f"This job needs {needed:.5g}, so `fastgame run` would refuse it."
    elif needed:
        left = max(ledger["remaining"] - needed, 0)
        own = f"This job would claim {needed:.5g}, and leave {left:.5g}."
    spent = f"{ledger['spent']:.5g} of {total}, and {ledger['remaining']:.5g} remains"
    return f"has spent {spent}. {own}"
