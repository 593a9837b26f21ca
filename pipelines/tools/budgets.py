"""Reports the budget that is left, for `fastgame plan`.

The *reserve* is the part of a job's rho that it keeps for releases added later. A *ledger* is a
folder in which several jobs claim parts of one total.

Privacy loss, measured in rho, cannot be refunded once a job has published. So an operator needs to
see beforehand whether a new job or release fits in what remains.
"""

import math
from typing import Any

from fastgame_beam.core.prose import counted
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.ledger import balance, read_claims
from fastgame_beam.transforms.storage import is_url

_READ_FROM_CLAIMS = ("spent", "remaining", "needed", "fits", "epsilon", "delta", "unstated_jobs")


def budgets(job: Job, job_id: str | None) -> dict[str, Any]:
    """Returns the `reserve` and `ledger` parts of `plan --json`, and claims nothing.

    `job_id` is None unless the job has begun.
    """
    return {"reserve": _reserve(job), "ledger": _ledger(job, job_id)}


def _reserve(job: Job) -> dict[str, float] | None:
    """Returns the shares of rho set aside and still left. A retired release refunds nothing."""
    share = job.fixed["privacy.reserve"]
    if not share:
        return None
    rho = job.plan.privacy.rho
    taken = math.fsum(each.release.budget.rho for each in job.plan.releases) / rho
    left = max(round(1 - taken, 12), 0.0)
    return {"share": share, "left": left, "rho_left": left * rho}


def _ledger(job: Job, job_id: str | None) -> dict[str, Any] | None:
    """Returns the ledger's balance as this job finds it, or None if the job has no ledger.

    `spent`, `remaining` and `needed` are amounts of rho. `epsilon` and `delta` are totals with this
    job included. `term` is the length of time that the figures cover, if not all time.
    `unstated_jobs` counts the other jobs whose old-format claims lack an epsilon.
    """
    if not job.ledger:
        return None
    known = {"path": job.ledger.path, "total": job.ledger.rho, "total_delta": job.ledger.delta}
    if is_url(job.ledger.path):  # `plan` opens nothing remote
        return known | dict.fromkeys(_READ_FROM_CLAIMS)
    claims = read_claims(job.ledger.path)
    if is_url(job.output.path):  # it was not opened, but its claim names it
        job_id = next((c["job_id"] for c in claims if c["output"] == job.output.path), None)
    found = balance(job, job_id, claims)
    return known | {
        "total_delta": found.total_delta,
        **({"term": found.term} if found.term else {}),
        "spent": found.spent.rho,
        "remaining": found.remaining,
        "needed": found.needed.rho,
        "fits": found.rho_fits and found.delta_fits,
        "epsilon": found.spent.epsilon + found.needed.epsilon,
        "delta": found.spent.delta + found.needed.delta,
        "unstated_jobs": found.unstated_jobs - found.is_unstated,
    }


def describe_budgets(summary: dict[str, Any]) -> list[str]:
    """Returns a paragraph for each part that `budgets` gave."""
    words = []
    if reserve := summary["reserve"]:
        words.append(
            f"Reserve: {reserve['left']:g} of rho is left for later releases, of the "
            f"{reserve['share']:g} set aside. That is rho = {reserve['rho_left']:.5g}."
        )
    if ledger := summary["ledger"]:
        words.append(f"Ledger: {ledger['path']} {_describe_balance(ledger)}")
    return words


def _describe_balance(ledger: dict[str, Any]) -> str:
    total = f"rho = {ledger['total']:g}"
    if ledger["spent"] is None:
        return f"is remote and was not opened, so what remains of its {total} is not known."
    sentences = [
        f"has spent {ledger['spent']:.5g} of {total}, and {ledger['remaining']:.5g} remains.",
        _describe_claim(ledger),
    ]
    together = f"epsilon = {ledger['epsilon']:.5g} and delta = {ledger['delta']:.5g}"
    if ledger["total_delta"]:
        together += f", of at most {ledger['total_delta']:g}"
    sentences.append(f"With this job, the stated guarantees add up to {together}.")
    if term := ledger.get("term"):
        sentences.append(
            f"All these figures are for one term of {term}. A person who stays for k terms costs "
            "k times the rho, and more if their events arrive after their terms."
        )
    if ledger["unstated_jobs"]:
        sentences.append(
            f"That is too low: the figures of {counted(ledger['unstated_jobs'], 'job')} are "
            "added only at the next run of each."
        )
    return " ".join(sentences)


def _describe_claim(ledger: dict[str, Any]) -> str:
    needed = ledger["needed"]
    left = ledger["remaining"] - needed
    if not ledger["fits"]:
        lacking = f"{needed:.5g}" if left < 0 else "more delta than is left"
        return f"This job needs {lacking}, so `fastgame run` would refuse it."
    if needed:
        return f"This job would claim {needed:.5g}, and leave {max(left, 0):.5g}."
    return "This job's claim is part of what is spent."
