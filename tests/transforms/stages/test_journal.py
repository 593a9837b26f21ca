import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from fastgame_beam.core import Privacy, Sketch
from fastgame_beam.transforms import PrivateCounts, PrivateJoinSize, Steps, Unit
from fastgame_beam.transforms.stages import journal
from tests.support import KEY, run_pipeline

COMPOSITES = {
    "window": lambda **o: PrivateCounts(int, [1, 2], window="3s", **o),
    "units": lambda **o: PrivateCounts(int, [1, 2], unit=Unit(int, 7), **o),
    "lagging join": lambda **o: PrivateJoinSize(int, sketch=Sketch(1, 64), refresh_every=4, **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", COMPOSITES)
def test_a_worker_with_no_cache_replays_the_same_state(tmp_path, monkeypatch, kind):
    (tmp_path / "key").write_bytes(KEY)
    count = 4 if kind == "units" else 14
    options = {"steps": Steps("1970-01-01", "1s", count), "privacy": Privacy(1)}

    def answers():
        stream = Stream()
        for now in range(count):
            events = [TimestampedValue(key, now + ahead) for key in (1, 2) for ahead in (-2, 0, 2)]
            stream.add_elements(events).advance_watermark_to(now + 1)
        composite = COMPOSITES[kind](key_file=tmp_path / "key", **options)
        return sorted(run_pipeline(lambda p: p | stream | composite, streaming=True))

    cached = answers()
    monkeypatch.setattr(journal._Cache, "put", lambda *_: None)
    monkeypatch.setattr(journal, "_PIECE", 50)
    monkeypatch.setattr(journal, "_SLACK", 0)
    assert answers() == cached
    assert len({answer.step for answer in cached}) == count
