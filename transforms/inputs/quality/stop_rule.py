"""The one place that decides whether the content of an input stops a run.

People write the records, and they can see whether a step appears. A stop that one of them can cause
is an outage, and also answers a question without noise. So the other modules of this package only
describe `Problem`s, and these two functions decide:

- `decide_strictly`, for `check` and for a job that has published nothing, stops at any doubt.
- `decide_privately`, for every later run, stops only if a problem touches a crowd: about 100
  privacy units, counted under secret noise.

What is no person's doing, such as a damaged file or a missing column, is refused by its reader.

A *step* is one period's published result, and a privacy *unit* is whom the job protects, such as
one customer. `check` is the command that tries a job's input without publishing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.quality.crowd import CrowdTest

NO_CROWD = -math.inf


@dataclass(frozen=True)
class Problem:
    """Something in an input that its operator should hear of. Its text is secret.

    Attributes:
        message: What was found, in whole sentences.
        remedy: How to get past it, which is added if it stops the run.
        doubtful: Whether it suggests a wrong setting. One record may be enough for that.
        excess: How many more units it touches than a stop needs. One unit must move this by at
            most 1, whatever its records are. It is NO_CROWD if no number of units would do.
        forbidden: Whether it exceeds a `max_rejected` that the operator set.
    """

    message: str
    remedy: str = ""
    doubtful: bool = False
    excess: float = NO_CROWD
    forbidden: bool = False

    def refusal(self) -> FastGameError:
        return FastGameError(f"{self.message} Nothing was published. {self.remedy}".strip())


def decide_strictly(problems: Sequence[Problem]) -> list[str]:
    """Refuses an input that is in any doubt. Returns notices of the other problems."""
    for problem in problems:
        if problem.forbidden or problem.doubtful or problem.excess > 0:
            raise problem.refusal()
    return _notices(problems)


def decide_privately(problems: Sequence[Problem], test: CrowdTest) -> list[str]:
    """Refuses an input whose worst problem touches a crowd. Returns notices of all problems.

    One unit moves the largest excess by at most 1, so one test covers any number of problems.
    """
    for problem in problems:
        if problem.forbidden:
            raise problem.refusal()
    worst = max(problems, key=lambda problem: problem.excess, default=None)
    if worst is not None and test.passes(worst.excess):
        raise worst.refusal()
    notices = _notices(problems)
    if any(problem.doubtful for problem in problems):
        notices.append(
            "The run went on, since that may be the doing of a few people. Records with no "
            "readable unit are never taken for a crowd. To stop at any large loss, set "
            "`max_rejected` on the input."
        )
    return notices


def _notices(problems: Sequence[Problem]) -> list[str]:
    return list(dict.fromkeys(problem.message for problem in problems))
