"""A live job whose file changes between savepoints."""

import json
import time

import numpy as np
import pytest

from tests.flink.support import FLINK, Launch
from tests.kafka.support import Topic, assert_exact, steps_from
from tests.support import Project

pytestmark = pytest.mark.flink

HITS = {"kind": "counts", "key": "key", "keys": ["a"]}


def test_a_finished_job_goes_on_with_a_longer_horizon_a_key_and_a_release(tmp_path):
    topic, start = Topic(tmp_path, "append_time"), int(time.time()) - 5
    unit = {"field": "user", "allowance": 3, "per": "10s", "protect": "period"}
    project = Project(
        tmp_path,
        input=topic.input,
        steps=steps_from(start, 12),
        privacy={"rho": 1e12, "reserve": 0.5, "unit": unit},
        releases={"hits": HITS},
    )
    topic.send([{"key": "a", "user": f"early {n}"} for n in range(30)])
    time.sleep(max(start + 12.5 - time.time(), 0))
    topic.send([{"key": "a", "user": f"past the horizon {n}"} for n in range(7)])
    with Launch(project, *FLINK) as run:
        assert run.exit_code() == 0, run.said
    assert run.released == 12
    published = project.published()

    added = {"kind": "counts", "from_reserve": 0.5}
    project.change(
        steps=steps_from(start, 100_000),
        releases={"hits": HITS | {"keys": ["b", "a"]}, "all": added},
    )
    with Launch(project, *FLINK) as run:
        run.until_now_is_out()
        topic.send([{"key": "a", "user": f"later {n}"} for n in range(5)])
        times_of_a = [*topic.times]
        topic.send([{"key": "b", "user": f"later {n}"} for n in range(3)])
        run.until_now_is_out()
        run.process.terminate()
        assert run.exit_code() == 0, run.said
    assert published.items() <= project.published().items()
    assert_exact(project, start, times_of_a)
    manifest = json.loads(max(project.out.glob("manifest-*.json")).read_text())
    steps = np.arange(manifest["releases"]["all"]["from_step"], run.released + 1)
    before_end = np.searchsorted(np.sort(topic.times[37:]), (start + steps) * 1000)
    assert project.series("total") == before_end.tolist()
    assert (len(project.series("b")), project.series("b")[-1]) == (len(steps), 3)
