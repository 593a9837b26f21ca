import re
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.steps import Steps, as_datetime

SANTIAGO = "America/Santiago"  # whose clocks went from 00:00 to 01:00 on 8 September 2024


def hours(steps):
    zone = ZoneInfo(steps.timezone)
    return [as_datetime(steps.end(step)).astimezone(zone).hour for step in range(4)]


@pytest.mark.parametrize("every", ["1d", "1w", "1mo"])
@pytest.mark.parametrize("start", ["2024-09-08", datetime(2024, 9, 8, tzinfo=ZoneInfo(SANTIAGO))])
def test_steps_from_a_day_with_no_midnight_end_at_midnight(start, every):
    steps = Steps(start, every, timezone=SANTIAGO)
    assert hours(steps) == [1, 0, 0, 0]
    assert Steps(**steps.describe()) == steps


def test_days_of_hourly_steps_from_such_a_day_end_at_midnight():
    steps = Steps("2024-09-08", "1h", 71, timezone=SANTIAGO)
    assert steps.periods("per", "1d") == steps.periods("per", "1d").of_lengths([23, 24, 24])


def test_a_job_of_the_first_edition_keeps_its_boundaries():
    stored = {"start": "2024-09-08T04:00:00Z", "every": "1d", "count": None, "timezone": SANTIAGO}
    steps = Steps("2024-09-08", "1d", timezone=SANTIAGO).in_edition(1)
    assert (steps.describe(), steps) == (stored, Steps(**stored))
    assert hours(steps) == [1, 1, 1, 1]


def test_an_instant_in_utc_is_never_a_skipped_time():
    assert hours(Steps("2024-03-31T01:00:00Z", "1d", timezone="Europe/London")) == [2] * 4


def test_each_remedy_for_days_that_end_inside_a_step_works():
    def periods(every, per):
        return Steps("2024-03-30", every, 12, timezone="Europe/Berlin").periods("per", per)

    with pytest.raises(FastGameError, match=r"clocks of Europe/Berlin.*2024-04-01") as refusal:
        periods("6h", "1d")
    per, *lengths = re.search(r"`per: (\w+)`.* to (\w+) or (\w+)\.", str(refusal.value)).groups()
    assert periods("6h", per).longest == 4
    assert [periods(every, "1d").longest for every in lengths] == [1, 24]


def test_steps_that_never_fit_a_day_are_not_blamed_on_the_clocks():
    with pytest.raises(FastGameError, match=r"whole steps of 5h\.$"):
        Steps("2024-01-01", "5h", 12, timezone="Europe/Berlin").periods("per", "1d")
