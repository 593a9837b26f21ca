import apache_beam as beam
from confluent_kafka import Uuid

from fastgame_beam.transforms.inputs.kafka import stream
from fastgame_beam.transforms.inputs.kafka.lanes import Lane
from fastgame_beam.transforms.inputs.kafka.offsets import Bookmark, Extent, Listing, Range
from tests.support import run_pipeline

SECOND = 10**6


def listing(seconds, **extents):
    numbered = {int(name[1:]): Extent(*extent) for name, extent in extents.items()}
    return Listing("topic", "id", seconds * SECOND, numbered)


def test_the_watermark_waits_for_unread_and_uncommitted_records_only():
    lane = Lane("start", 1, 2, Bookmark("topic", "id"))
    share = lane.share(listing(100, p0=(0, 9, 9), p1=(0, 5, 7), p3=(0, 0, 0)))
    assert lane.bookmark.unread(share) == [Range(1, 0, 5, 5)]
    assert lane.caught_up(share).watermark == 0
    lane = lane.after(Range(1, 0, 5, 5), 40 * SECOND).caught_up(share)
    assert lane.watermark == 40 * SECOND  # a transaction is open
    lane = Lane.unpack(lane.pack()).after(Range(1, 5, 8, 8), 41 * SECOND)
    assert lane.caught_up(listing(110, p1=(0, 8, 8), p3=(0, 0, 0))).watermark == 108 * SECOND


def test_accepting_a_gap_never_moves_a_lane_back_over_what_it_has_since_read():
    lane = Lane("start", 0, 1, Bookmark("topic", "id", offsets={0: 50, 1: 2, 2: 5}))
    excused = listing(100, p0=(0, 40, 40), p1=(4, 9, 9))
    now = listing(101, p0=(0, 60, 60), p1=(6, 9, 9), p2=(0, 5, 5))
    assert lane.past_gaps(now, excused).bookmark.offsets == {0: 50, 1: 4, 2: 5}


def test_a_topic_whose_broker_was_too_old_for_ids_stays_the_same_topic():
    old = Bookmark("topic", str(Uuid(0, 0)), offsets={0: 3})
    assert old.unread(listing(1, p0=(0, 5, 5))) == [Range(0, 3, 5, 5)]


def test_a_stored_lane_of_format_1_is_read():
    stored = (
        b'{"start": "s", "number": 0, "lanes": 2, "reached": [[2, 7]], "excused_at": 3, '
        b'"bookmark": {"topic": "t", "id": "i", "read_at": 5, "offsets": {"2": 11}}}'
    )
    data = b"lane\1\0\1\0\0\0\0" + len(stored).to_bytes(8, "little") + stored
    assert Lane.unpack(data) == Lane("s", 0, 2, Bookmark("t", "i", 5, {2: 11}), {2: 7}, 3)


def test_lanes_of_an_impulse_that_fired_again_are_dropped():
    sent = [(b"first", b"a"), (b"again", b"a"), (b"first", b"b")]
    fetched = [("0", stream.FETCHED.pack(*each)) for each in sent]
    once = beam.ParDo(stream._FirstStartOnly())
    assert run_pipeline(lambda p: p | beam.Create(fetched, reshuffle=False) | once) == [b"a", b"b"]
