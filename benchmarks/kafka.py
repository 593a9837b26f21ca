"""`make bench-kafka`: the whole `fastgame run` process against one that only fetches the topic."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fastgame_beam.core.prose import table
from fastgame_beam.transforms.inputs.kafka.connection import CONSUMER_DEFAULTS
from tests.kafka.support import BROKER, Topic
from tests.support import DAY, FASTGAME, START, Project, during

MESSAGES, STEPS, ROUNDS = 4_000_000, 100, 3
KEYS = [f"k{number}" for number in range(100)]
BARE = """
from confluent_kafka import Consumer, TopicPartition
consumer = Consumer({config})
consumer.assign([TopicPartition("{topic}", partition, 0) for partition in (0, 1)])
left = {messages}
while left:
    left -= {fetch}
"""
CONSUME = "len(consumer.consume(min(left, 8192), 1))"
LOOPS = {
    "`consume` with the client's defaults": (CONSUME, {}),
    "`poll` with our settings": ("consumer.poll() is not None", CONSUMER_DEFAULTS),
    "`consume` with our settings": (CONSUME, CONSUMER_DEFAULTS),
}


def fill(topic: Topic) -> int:
    """Confluent-framed messages of six fields. Returns how many have the first key."""
    draw, first = np.random.default_rng(1), 0
    for step in range(1, STEPS + 1):
        records = [
            {"time": during(step) + int(draw.integers(DAY // 4)), "key": str(draw.choice(KEYS))}
            | {"user": f"u{draw.integers(10**6)}", "side": "left", "x": draw.random(), "y": 1.0}
            for _ in range(1000)
        ]
        copies = MESSAGES // STEPS // len(records)
        topic.send([b"\0\0\0\0\7" + topic.encoded(record) for record in records] * copies)
        first += copies * sum(record["key"] == KEYS[0] for record in records)
    return first


def timed(command: list[object]) -> tuple[float, float]:
    """Wall and CPU seconds."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.monotonic() - started, sum(after[:2]) - sum(before[:2])


def main() -> None:
    print(f"{os.cpu_count()} cores, with a load of {os.getloadavg()[0]:.1f} before the runs.")
    with tempfile.TemporaryDirectory() as name:
        topic = Topic(folder := Path(name), "create_time")
        first = fill(topic)
        framed = {"framing": "confluent", "schemas": {"7": topic.input["schemas"]}, "time": "time"}
        seconds: dict[str, list[tuple[float, float]]] = {}
        for number in range(ROUNDS):
            for loop, (fetch, tuning) in LOOPS.items():
                config = BROKER | tuning | {"group.id": "bare"}
                code = BARE.format(config=config, topic=topic.name, messages=MESSAGES, fetch=fetch)
                took = timed([sys.executable, "-c", code])
                seconds.setdefault(loop, []).append(took)
            project = Project(
                folder / str(number),
                input=topic.input | framed,
                steps={"start": START, "every": "1d", "count": STEPS},
                releases={"hits": {"kind": "counts", "key": "key", "keys": KEYS}},
            )
            seconds.setdefault("fastgame run", []).append(timed([*FASTGAME, "run", project.file]))
            assert project.series(KEYS[0])[-1] == first
    medians = {name: np.median(own, axis=0) for name, own in seconds.items()}
    rows = [[name, *own, *medians["fastgame run"] / own] for name, own in medians.items()]
    print(table(["process", "seconds", "CPU seconds", "ours over it", "in CPU"], rows))


if __name__ == "__main__":
    main()
