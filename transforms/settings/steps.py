"""Reads the `steps` section of a job file: the schedule on which results are published.

A step is a stretch of time, such as a day, and a job publishes once after each. A published step
cannot be redone, so a start that could be in either of two time zones is refused and not guessed.
"""

from datetime import datetime, timedelta

from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.settings import TEXT, Option, Setting, mapping_schema
from fastgame_beam.core.steps import BEFORE_START, LATE, Steps, duration
from fastgame_beam.core.written_times import parse_instant, parse_moment, zone_named
from fastgame_beam.transforms.settings.wait_for import WAIT_FOR_OPTIONS


def _read_zone(setting: Setting) -> str:
    setting.checked(zone_named)
    return setting.text()


def _read_duration(setting: Setting) -> timedelta:
    return timedelta(microseconds=setting.checked(duration))


# The arguments of `Steps`, and `wait_for`. The meaning of `start` and `every` depends on
# `timezone`.
STEPS_OPTIONS = {
    "start": Option.deferred(TEXT, "When step 1 begins.", required=True),
    "every": Option.deferred(TEXT, "A step's length, such as 30s, 1d or 1mo.", required=True),
    "count": Option.integer("The number of steps. Without it, the job has no end."),
    "allowed_lateness": Option(_read_duration, TEXT, "How long a stream waits after a step."),
    "before_start": Option.choice(BEFORE_START, "What to do with events from before `start`."),
    "timezone": Option(_read_zone, TEXT, "The zone of days, weeks and months."),
    "late": Option.choice(LATE, "What to do with an event whose step is already released."),
    "wait_for": Option.deferred(
        mapping_schema(WAIT_FOR_OPTIONS), "What must have arrived before a step is released."
    ),
}


def read_steps(setting: Setting, input_zone: str | None) -> Steps:
    """Reads the steps. `input_zone` is that of the input's times, if the job has one input."""
    given = setting.read(STEPS_OPTIONS)
    given.pop("wait_for", None)  # It concerns runs, not the schedule: see `read_wait_for`.
    zone = given.get("timezone")
    start = _read_start(given.pop("start"), zone, input_zone)
    every = given.pop("every")
    every.checked(lambda text: CalendarLength.parse(text, zone) or duration(text))
    with setting.blamed():
        return Steps(start, every.text(), **given)


def _read_start(setting: Setting, zone: str | None, input_zone: str | None) -> datetime:
    """A start with no offset is refused if the steps have no zone and the input has another."""
    with setting.blamed():
        text = setting.text()
        if input_zone and not zone and parse_instant(text) != parse_instant(text, input_zone):
            setting.refuse(
                f"could be in UTC or in {input_zone}. End it with Z or an offset, as in "
                "2013-01-01T00:00:00-05:00."
            )
        return parse_moment(text, zone or "UTC")
