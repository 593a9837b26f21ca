"""`make bench-flink`: catch-up, lag and throughput of `fastgame run` on Flink and Kafka.

A release's time is that of its file. Rates count from the job's arrival on the cluster, so they
include starting the Python workers. The runs on a backlog also check one key's exact totals.
"""

import argparse
import copy
import functools
import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from fastgame_beam.core.prose import table
from tests.flink.support import FLINK, Launch, rest, through_java
from tests.kafka.support import Topic, assert_exact, steps_from
from tests.support import Project

BEHIND, BACKLOG = 10_000, 100_000
LIVE_SECONDS, LIVE_RATE = 60, 100
EVENTS = 2_000_000
KEYS = ["a", *(f"k{number}" for number in range(1, 100))]
RELEASES = {"hits": {"kind": "counts", "key": "key", "keys": KEYS}}

Row = list[object]


def fill(topic: Topic, start: int, seconds: int, events: int) -> list[int]:
    """Spreads events evenly over time and keys. Returns the times of key `a`, in ms."""
    times = (start * 1000 + np.arange(events) * seconds * 1000 // events).tolist()
    topic.send({"key": KEYS[n % len(KEYS)], "time": at * 1000} for n, at in enumerate(times))
    return times[:: len(KEYS)]


def written_at(project: Project, steps: range) -> np.ndarray:
    files = (project.out / f"releases/step-{step:06d}.jsonl" for step in steps)
    return np.array([file.stat().st_mtime for file in files])


def seconds_to(project: Project, step: int) -> float:
    arrived = max(job["start-time"] for job in rest("jobs/overview")["jobs"]) / 1000
    return float(written_at(project, range(1, step + 1)).max() - arrived)


def lag(run: Launch, topic: Topic, start: int, name: str, rate: int) -> Row:
    """From a step's end by the wall clock, which the watermark follows, to its file."""
    first = int(time.time()) - start + 1
    while time.time() < start + first + LIVE_SECONDS:
        topic.send([{"key": "k1"}] * (rate // 10))
        time.sleep(0.1)
    run.until_now_is_out()
    steps = range(first, first + LIVE_SECONDS)
    lags = written_at(run.project, steps) - (start + np.array(steps))
    early, _, late = map(np.median, np.split(lags, 3))
    return [f"lag, {name}", f"median {early:.1f} s, then {late:.1f} s; most {lags.max():.1f} s"]


def catch_up(folder: Path) -> list[Row]:
    topic, start = Topic(folder, "create_time"), int(time.time()) - BEHIND
    times = fill(topic, start, BEHIND, BACKLOG)
    project = Project(folder, input=topic.input, steps=steps_from(start, 2**20), releases=RELEASES)
    with Launch(project, *FLINK) as run:
        run.until_now_is_out()
        rate = BEHIND / seconds_to(project, BEHIND)
        run.until_now_is_out()
        lagging = lag(run, topic, start, "once caught up", LIVE_RATE)
    assert_exact(project, start, times)
    return [[f"catching up {BEHIND:,} steps", f"{rate:,.0f} steps a second"], lagging]


def idle(folder: Path) -> list[Row]:
    topic, start = Topic(folder, "append_time"), int(time.time())
    project = Project(folder, input=topic.input, steps=steps_from(start, 2**20), releases=RELEASES)
    with Launch(project, *FLINK) as run:
        run.until(lambda: run.released)
        run.until_now_is_out()
        return [lag(run, topic, start, "idle topic", 0)]


def cpu_seconds() -> np.ndarray:
    """So far: of the task managers, and of commands that have ended, with their workers."""
    pids = (file.read_text().strip() for file in Path(os.environ["STACK_DIR"]).glob("task-*.pid"))
    ticks = sum(
        int(n) for pid in pids for n in Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    )
    python = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    return np.array([ticks / os.sysconf("SC_CLK_TCK"), python])


def throughput(folder: Path, against: Path | None) -> list[Row]:
    topic, start, rows = Topic(folder, "create_time"), int(time.time()) - 1000, []
    times = fill(topic, start, 100, EVENTS)
    own = copy.deepcopy(topic.input)
    java = through_java(topic).input
    readers = [("Java", java, {}), ("confluent-kafka", own, {})]  # the first also warms Flink up
    if against:
        (package := folder / "against/fastgame_beam").mkdir(parents=True)
        for name in ("core", "transforms", "pipelines"):
            (package / name).symlink_to(against.resolve() / name)
        readers.append((f"Java, in {against}", java, {"PYTHONPATH": str(package.parent)}))
    for number, (name, input, environment) in enumerate(readers):
        project = Project(
            folder / str(number),
            input=input | {"time": "time"},
            steps=steps_from(start, 100),
            releases=RELEASES,
        )
        before = cpu_seconds()
        with Launch(project, *FLINK, "--parallelism=1", environment=environment) as run:
            assert run.exit_code(900) == 0, run.said
        assert_exact(project, start, times)
        rate = EVENTS / seconds_to(project, 100)
        cpu = "CPU seconds: {:.0f} in Java, {:.0f} in Python".format(*cpu_seconds() - before)
        rows.append([f"throughput through {name}", f"{rate:,.0f} events a second; {cpu}"])
        print(*rows[-1], f"(load {os.getloadavg()[0]:.1f})", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, to compare throughput with")
    parser.add_argument("--only", choices=("catch_up", "idle", "throughput"))
    arguments = parser.parse_args()
    measures = {"catch_up": catch_up, "idle": idle}
    measures["throughput"] = functools.partial(throughput, against=arguments.against)
    print(f"{os.cpu_count()} cores, with a load of {os.getloadavg()[0]:.1f} before the runs.")
    rows = []
    for name in [arguments.only] if arguments.only else measures:
        print(f"Measuring {name}...", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            rows += measures[name](Path(folder))
    print(table(["measure", "result"], rows))


if __name__ == "__main__":
    main()
