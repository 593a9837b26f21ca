"""Kills a job's runs while its topic changes: `python -m tests.kafka.crashes FOLDER`.

Runs are forks of this process. They share no client with it, since each makes its own.
"""

import random
import signal
import sys
import time
from pathlib import Path

from fastgame_beam.core import Counts, Privacy
from fastgame_beam.transforms import storage
from tests.kafka.support import Topic, kill_service
from tests.pipelines.bounded.crashes import attempt
from tests.support import START, Project, during

KILLS, STEPS = 24, 80
SECTIONS = {"steps": {"start": START, "every": "1d", "count": STEPS}}


def main(folder):
    draw, topic = random.Random(7), Topic(folder, "create_time")
    Counts(["a"], privacy=Privacy(1), horizon=1).read(1)  # loads the compiler before forking
    topic.send(sent := [{"key": "a", "time": during(1)}])
    trial = Project(folder / "trial", input=topic.input, **SECTIONS)
    for until in (1, 2):  # the first may have to compile
        started = time.monotonic()
        assert attempt(trial, until) == 0
    seconds = time.monotonic() - started

    project = Project(folder / "job", input=topic.input, **SECTIONS)
    partitions, seen, kills, until = (0, 1), {}, 0, 0
    while kills < KILLS:
        until += 1
        assert until < STEPS - 3, f"only {kills} runs were killed"
        if until == 6:
            topic.add_partitions(3)
            partitions = (0, 1, 2)
        steps = [until + draw.choice((0, 0, 3)) for _ in range(300)]
        sent += (records := [{"key": "a", "time": during(step)} for step in steps])
        if until % 5 == 0:
            topic.transaction(records, partitions).commit_transaction(60)
            topic.send_aborted(records, partitions)
        else:
            topic.send(records, partitions)
        if until == 12:  # the run has to wait for the broker
            kill_service("kafka")
            assert attempt(project, until) == 0
        elif until % 2:
            code = attempt(project, until, kill_after=draw.uniform(0, 1.2 * seconds))
        else:
            code = attempt(project, until, kill_at_change=draw.randrange(16))
        if until != 12:
            assert code in (0, -signal.SIGKILL), code
            kills += bool(code)
        assert seen.items() <= (seen := project.published()).items()
    assert attempt(project, None) == 0
    wanted = [sum(each["time"] <= during(step) for each in sent) for step in range(1, STEPS + 1)]
    assert project.series("a") == wanted

    files = Project(folder / "files", **SECTIONS)
    files.add("all", sent)
    files.run(noise_key=storage.read(str(*project.state.glob("noise-*.key"))))
    assert project.published() == files.published()
    print(f"{kills} of {until} runs were killed")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
