import pytest

from fastgame_beam.transforms.inputs.kafka.offsets import Listing

LAG, TIMES = "min.compaction.lag.ms", "message.timestamp.type"


@pytest.mark.parametrize(
    ("lag", "producers_times", "named"),
    [
        (None, True, []),
        (9, False, []),
        (0, False, [LAG]),
        (9, True, [TIMES]),
        (0, True, [LAG, TIMES]),
    ],
)
def test_a_compacted_topic_is_told_each_setting_that_it_lacks(lag, producers_times, named):
    risk = Listing("orders", "id", 0, {}, lag, producers_times).compaction_risk()
    assert (risk is None) == (not named)
    assert [setting for setting in (LAG, TIMES) if setting in (risk or "")] == named
