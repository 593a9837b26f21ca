"""The streaming reader's turns, driven here in place of a runner."""

import pytest
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.runners.sdf_utils import RestrictionTrackerView, ThreadsafeRestrictionTracker
from apache_beam.utils.timestamp import Timestamp

from fastgame_beam.core.events import Events
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms.inputs.connectors.conversion import ToEvents
from fastgame_beam.transforms.inputs.kafka import stream
from fastgame_beam.transforms.inputs.kafka.lanes import Lane
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark
from tests.kafka.support import Topic
from tests.support import Project, during

pytestmark = pytest.mark.kafka


def test_lanes_read_each_record_once_over_many_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_TURN_OFFSETS", 8)
    topic = Topic(tmp_path, "create_time", partitions=3)
    sent = [during(1) + 1000 * number for number in range(60)]
    topic.send([{"key": "a", "time": time} for time in sent], (0, 1, 2))
    job = read_job(Project(tmp_path, input=topic.input).file)
    (source,) = job.sources
    fetch = stream._Fetch(ToEvents(source.input, source.feeds, job.plan, str(tmp_path)), None)

    read = []
    for lane in stream._new_lanes(b"", 2, Bookmark(topic.name, "A" * 22)):
        watermark = ManualWatermarkEstimator(Timestamp(0))
        for _ in range(6):
            tracker = ThreadsafeRestrictionTracker(stream._Tracker(lane))
            for output in fetch.process(b"", RestrictionTrackerView(tracker), watermark):
                _, events = stream.FETCHED.view(output.value[1])
                read += Events.unpack(events.tobytes()).time.tolist()
            lane, _ = tracker.deferred_status()
        assert watermark.current_watermark().micros > max(sent)
        assert set(Lane.unpack(lane).bookmark.offsets.values()) == {20}
    fetch.teardown()
    assert sorted(read) == sent
