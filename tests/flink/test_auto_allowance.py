"""For one noise key, a stream on Flink chooses the allowances that a local run does."""

import pytest

from tests.flink.support import FLINK, Launch
from tests.kafka.support import Topic
from tests.pipelines.test_auto_allowance import project_in, visits
from tests.support import during

pytestmark = pytest.mark.flink


def test_a_stream_under_auto_equals_a_local_run(tmp_path):
    local = project_in(tmp_path / "local", visits())
    local.run()
    topic = Topic(tmp_path, "create_time")
    topic.send([event | {"time": during(event["step"])} for event in visits()])
    live = project_in(tmp_path / "live", [])
    live.change(input=topic.input | {"time": "time"})
    with Launch(live, *FLINK, known_key=True) as run:
        assert run.exit_code() == 0, run.said
    assert live.published() == local.published()
    assert "allowances/step-000008.json" in live.published()
