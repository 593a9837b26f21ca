"""Breaks a job's runs again and again: `python -m tests.pipelines.bounded.crashes HOW FOLDER`.

Each run is a fork of this process, which has imported everything and started no thread.
"""

import errno
import os
import random
import shutil
import signal
import sys
import time
import traceback
from pathlib import Path

import polars_avro  # noqa: F401

from fastgame_beam.core import Counts, Privacy
from tests.support import START, Project

STEPS = 120
RANDOM = random.Random(4)
SECTIONS = {
    "steps": {"start": START, "every": "1d", "count": STEPS},
    "privacy": {"rho": 1e12},
    "output": {"path": "out", "snapshot_every": 3},
}
DISK_FULL = 28


def attempt(project, until, *, kill_after=None, kill_at_change=None):
    """Runs in a child with a fresh key on offer, and returns its exit code."""
    if not (child := os.fork()):
        changes = iter(range(10**6))

        def watch(event, _):
            changing = event in ("os.link", "os.remove", "os.mkdir", "os.rmdir")
            if changing and next(changes) == kill_at_change:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        try:
            project.run(until, noise_key=None)
        except BaseException as error:
            full = os.strerror(errno.ENOSPC) in str(error)
            if not full:
                traceback.print_exc()
            os._exit(DISK_FULL if full else 1)
        os._exit(0)
    if kill_after is not None:
        time.sleep(kill_after)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def at_random_moments(project, until, seconds):
    return attempt(project, until, kill_after=RANDOM.uniform(0, seconds))


def between_changes(project, until, _):
    return attempt(project, until, kill_at_change=RANDOM.randrange(22))


def on_a_full_disk(project, until, _):
    filler = project.folder / "filler"
    filler.write_bytes(
        bytes(max(shutil.disk_usage(filler.parent).free - 4096 * RANDOM.randrange(9), 0))
    )
    code = attempt(project, until)
    filler.unlink()
    return code


def main(how, folder):
    breaker, times, expected = {
        "moments": (at_random_moments, 50, -signal.SIGKILL),
        "changes": (between_changes, 20, -signal.SIGKILL),
        "disk": (on_a_full_disk, 20, DISK_FULL),
    }[how]
    Counts(["a"], privacy=Privacy(1), horizon=1).read(1)  # loads the compiler before forking
    trial = Project(Path(folder) / "trial", **SECTIONS)
    trial.add("one", [{"step": 1, "key": "a"}])
    started = time.monotonic()
    assert attempt(trial, 2) == 0
    seconds = time.monotonic() - started

    project, seen, broken, until = Project(Path(folder) / "job", **SECTIONS), {}, 0, 0
    while broken < times:
        until += 1
        assert until < STEPS, f"only {broken} runs broke"
        # Events for this step and a later one; with the state ahead, neither can be late.
        project.add(f"day-{until}", [{"step": until + ahead, "key": "a"} for ahead in (0, 0, 3)])
        code = breaker(project, until, seconds)
        assert code in (0, expected), code
        broken += code == expected
        if RANDOM.random() < 0.2:
            assert attempt(project, until) == 0
        assert seen.items() <= (seen := project.published()).items()
    assert attempt(project, None) == 0
    assert seen.items() <= project.published().items()
    wanted = [2 * min(s, until) + min(max(s - 3, 0), until) for s in range(1, STEPS + 1)]
    assert project.series("a") == wanted
    assert len(project.published()) == 1 + STEPS + STEPS // 3
    print(f"{broken} of {until} runs broke")


if __name__ == "__main__":
    main(*sys.argv[1:])
