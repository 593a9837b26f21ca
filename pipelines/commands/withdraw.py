"""`fastgame withdraw`: marks published time steps as wrong, by a note in the output folder.

A step made from bad data cannot be published again: subtracting the corrected copy from the first
would remove the privacy noise. So its files stay, and the note tells readers to leave it out.

The command needs neither the job's secret state nor its lock. All that it writes follows from the
operator's own words and the *manifest*, the public file of the job's settings.
"""

import bisect
import os
from argparse import ArgumentParser, Namespace

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms.outputs.manifests import damaged_manifest, read_manifests
from fastgame_beam.transforms.outputs.output_folder import MANIFEST, latest_step
from fastgame_beam.transforms.outputs.withdrawals import Withdrawal, publish_withdrawal
from fastgame_beam.transforms.planning.planned_release import PlannedRelease
from fastgame_beam.transforms.storage import folder_path


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("target", metavar="OUT", help="the output folder, or the job file")
    parser.add_argument(
        "--step", type=int, action="append", required=True, help="a published step; repeatable"
    )
    parser.add_argument(
        "--reason", required=True, help="is published: give no exact figure, and name no person"
    )
    parser.epilog = "A note cannot be changed or taken back. The job goes on as before."


def main(arguments: Namespace) -> None:
    target = arguments.target
    path = read_job(target).output.path if os.path.isfile(target) else folder_path(target)
    releases = _read_releases(path)
    reason = arguments.reason.strip()
    if not reason:
        raise FastGameError("`--reason` is empty. Say in a few public words what was wrong.")
    last = latest_step(path, snapshots=False)
    steps = sorted(set(arguments.step))
    for step in steps:
        if not 1 <= step <= last:
            published = f"The last is step {last:,}." if last else "None is."
            raise FastGameError(f"Step {step:,} is not published in {path}. {published}")

    for step in steps:
        # For each release (statistic) that was active at this step: the last step that its data
        # spoils.
        affects_until = {
            name: _last_step_including(planned, step)
            for name, planned in releases.items()
            if planned.first <= step and (planned.last is None or step <= planned.last)
        }
        withdrawal = Withdrawal(step, reason, affects_until)
        if publish_withdrawal(path, withdrawal):
            print(f"Withdrew step {step:,} in {path}. Its files stay, and readers leave it out.")
            _print_later_effects(withdrawal)
        else:
            print(f"Step {step:,} was withdrawn already, and its note stays as it is.")


def _read_releases(path: str) -> dict[str, PlannedRelease]:
    manifests = read_manifests(path)
    if not manifests:
        raise FastGameError(
            f"{path} has no {MANIFEST}. Name the folder that `fastgame run` publishes to."
        )
    try:
        stored = manifests[-1]["releases"]
        return {name: PlannedRelease.from_description(name, stored[name]) for name in stored}
    except (ValueError, KeyError, TypeError):
        raise damaged_manifest(path) from None


def _last_step_including(planned: PlannedRelease, step: int) -> int | None:
    """Returns the last step whose answers include the events of `step`, or None if all do."""
    release = planned.release
    # A running total never takes old events out again, as a window does.
    if not release.subtracts:
        return None
    # An answer covers the steps after its window's start, which never goes back.
    later = range(step, release.budget.mechanism.horizon + 1)
    # How many steps, from `step` on, have a window that starts before `step`.
    including = bisect.bisect_left(later, step, key=lambda each: int(release.window_start(each)))
    if including == len(later) and release.window:  # `steps.count` may yet be raised
        return step + release.window - 1
    return step + including - 1


def _print_later_effects(withdrawal: Withdrawal) -> None:
    for name, last in withdrawal.affects_until.items():
        if last is None:
            print(
                f"`{name}` is a running total, so every later step still holds the bad data. A "
                f"difference of two steps after step {withdrawal.step:,} is free of it."
            )
        elif last > withdrawal.step:
            print(
                f"`{name}` still holds the bad data up to step {last:,}. Withdraw those steps too "
                "if the error matters there."
            )
