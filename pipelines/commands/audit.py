"""`fastgame audit`."""

import json
import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fastgame_beam.pipelines.console import table
from fastgame_beam.pipelines.prose import paragraphs

if TYPE_CHECKING:
    from fastgame_beam.pipelines.tools.audit.attack import Audit
    from fastgame_beam.transforms.planning.job_plan import Plan


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB.yaml")
    parser.add_argument(
        "--trials", type=int, metavar="N", help="games to play; more give a closer bound"
    )


def main(arguments: Namespace) -> int:
    from fastgame_beam.core.errors import whole_number
    from fastgame_beam.pipelines.job_file.job import read_job
    from fastgame_beam.pipelines.tools.audit.attack import audit

    if arguments.trials is not None:
        whole_number("--trials", arguments.trials, 2, 10**8)
    job = read_job(arguments.job)
    result = audit(job, arguments.trials)
    sections = (_attack, _changes, _verdict)
    print("\n\n".join(section(job.plan, result) for section in sections))
    return 0 if result.passed else 1


def _attack(plan: "Plan", result: "Audit") -> str:
    who = "one record" if plan.unit is None else f"one `{plan.unit}` with {result.sent:,} events"
    when = ", deleted at step ".join(f"{step:,}" for step in result.steps)
    return (
        f"Two made-up streams differ by {who}, inserted at step {when}:\n"
        f"  {json.dumps(result.record)}\n"
        f"The attacker reads every cell that differs, at {result.reads:,} of "
        f"{plan.steps.count:,} steps."
    )


def _changes(plan: "Plan", result: "Audit") -> str:
    rows: list[list[object]] = []
    for change in result.changes:
        sketch, budget = change.release.sketch, change.release.budget
        allowed = plan.max_events * math.sqrt(sketch.squared_sensitivity)
        norms = change.norm * sketch.grid, allowed * sketch.grid
        rows.append([change.release.name, change.cells, *norms, change.rho, budget.rho])
    return table(["release", "cells", "L2 change", "allowed", "rho", "share"], rows)


def _verdict(plan: "Plan", result: "Audit") -> str:
    from fastgame_beam.core.privacy.curve import epsilon_for
    from fastgame_beam.pipelines.tools.audit.attack import FALSE_ALARM

    delta = plan.privacy.delta
    losses = {
        "claimed": result.claim,
        "from the exact change": result.measured,
        "at least, from the games": result.bound,
    }
    rows: list[list[object]] = [
        [name, rho, epsilon_for(rho, delta) if rho > 0 else 0] for name, rho in losses.items()
    ]
    return (
        f"{table(['privacy loss', 'rho', f'epsilon at delta = {delta:g}'], rows)}\n\n"
        "Those epsilons are for exact arithmetic. With finite precision counted:\n"
        f"{paragraphs([plan.guarantee()], '  ')}\n\n"
        f"The best test named the wrong stream in {result.errors:,} of {result.trials:,} games. "
        f"The bound holds with {1 - FALSE_ALARM:.4%} confidence.\n"
    ) + (
        "Passed: the attack stays within the claim."
        if result.passed
        else "FAILED: the attack exceeds the claim. Publish nothing from this job."
    )
