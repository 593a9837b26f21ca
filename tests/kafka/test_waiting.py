"""Steps that wait for the messages of a real broker."""

import pytest

from tests.kafka.support import Topic
from tests.support import START, Project, during

pytestmark = pytest.mark.kafka


def visits(step, users):
    return [{"key": "a", "user": f"u{user}", "time": during(step)} for user in users]


def test_a_step_waits_for_a_producer_that_is_behind(tmp_path):
    topic = Topic(tmp_path, "create_time")
    project = Project(
        tmp_path,
        input=topic.input,
        steps={"start": START, "every": "1d", "count": 8, "wait_for": {"units": 200}},
        privacy={"rho": 1e16, "unit": {"field": "user", "max_events": 1000}},
    )
    project.run()
    assert project.published() == {}
    topic.send(visits(1, range(400)) + visits(2, [0] * 500) + visits(3, range(400)))
    project.run()
    assert project.series("a") == [400]
    topic.send(visits(2, range(5)))
    project.run()
    assert project.series("a") == [400]
    topic.send(visits(2, range(400)))
    project.run()
    assert project.series("a") == [400, 1305, 1705]
