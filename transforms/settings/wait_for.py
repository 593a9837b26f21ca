"""Reads `steps.wait_for`: what must have arrived before a bounded run releases a step.

This module only states the conditions. `pipelines/runs/waiting.py` tests them.

A step (a day, say) is published once and never corrected. A scheduled run that began before the
day's files had arrived would publish too low a figure for good. So a step can wait for dated files,
or for a noisy count of *units*, the people whom the job protects.
"""

import os
import re
from dataclasses import dataclass

from fastgame_beam.core.settings import TEXT, Option, Setting, list_schema
from fastgame_beam.core.steps import Steps, as_datetime
from fastgame_beam.core.written_times import zone_named
from fastgame_beam.transforms.inputs.quality.crowd import CROWD
from fastgame_beam.transforms.storage import is_url

_SECOND = 10**6
_HOUR = 3600 * _SECOND
_DAY = 24 * _HOUR
_MOST_SAMPLES = 100_000  # instants of one step that are formatted
_MOST_UNITS = 1_000_000  # The launcher holds this many ids for each step.

WAIT_FOR_OPTIONS = {
    "files": Option.deferred(
        list_schema(TEXT), "Paths with strftime fields. A step waits for all that its span gives."
    ),
    "every": Option.deferred(TEXT, "How often a file comes, if it is named for its first day."),
    "units": Option.integer("A step waits until about this many units have events in it."),
}


@dataclass(frozen=True)
class _Field:
    """A group of `strftime` fields. Times are in microseconds.

    Attributes:
        letters: those that follow `%`.
        stride: instants this far apart meet every value of the field, even when clocks change.
        cycle: the least time after which the field repeats a value, or None if it never does.
    """

    letters: str
    stride: int
    cycle: int | None


_FIELDS = (
    _Field("YyGF", _DAY // 2, None),
    _Field("mbBjUVW", _DAY // 2, 364 * _DAY),
    _Field("d", _DAY // 2, 28 * _DAY),
    _Field("aAuw", _DAY // 2, 7 * _DAY),
    _Field("H", _HOUR // 2, _DAY),
    _Field("M", 60 * _SECOND, _HOUR),
    _Field("S", _SECOND, 60 * _SECOND),
)


@dataclass(frozen=True)
class DatedPath:
    """A path or glob with `strftime` fields.

    Attributes:
        folder: what a local `pattern` is relative to. A `%` in it is no field.
        stride: how far apart, in microseconds, the instants are that give all of a step's paths.
    """

    folder: str
    pattern: str
    stride: int

    def at(self, micros: int, zone: str) -> str:
        """Returns the path for an instant, with the fields of that zone's clocks."""
        path = as_datetime(micros).astimezone(zone_named(zone)).strftime(self.pattern)
        return path if is_url(path) else os.path.abspath(os.path.join(self.folder, path))


@dataclass(frozen=True)
class WaitFor:
    """The conditions that each step waits for. All must hold.

    Attributes:
        files: each must match a file, for every date and time that the step spans.
        steps_per_file: if set, a file covers so many steps, and is named for their start.
        units: about how many privacy units must have events in the step. If the job has no unit,
            each event counts as one.
    """

    files: tuple[DatedPath, ...] = ()
    steps_per_file: int | None = None
    units: int | None = None

    def paths_of(self, steps: Steps, step: int) -> list[str]:
        """Returns the paths and globs that a step waits for."""
        paths = []
        for dated in self.files:
            if self.steps_per_file:
                # The start of the group of `steps_per_file` steps that holds this step.
                instants = [steps.end(step - 1 - (step - 1) % self.steps_per_file)]
            else:
                end = steps.end(step)
                instants = [*range(steps.end(step - 1), end, dated.stride), end - 1]
            paths += [dated.at(instant, steps.timezone or "UTC") for instant in instants]
        return list(dict.fromkeys(paths))


def read_wait_for(section: Setting, steps: Steps) -> WaitFor | None:
    """Reads `wait_for` in the job file's `steps` section, if it is there."""
    return section.get("wait_for", lambda setting: _read(setting, steps))


def _read(setting: Setting, steps: Steps) -> WaitFor:
    """Reads `files`, `every` and `units`, and refuses conditions that are unusable."""
    given = setting.read(WAIT_FOR_OPTIONS)
    items = given["files"].items() if "files" in given else []
    units = given.get("units")
    if not items and units is None:
        setting.refuse("needs `files` or `units`.")
    if units is not None and not CROWD <= units <= _MOST_UNITS:
        setting["units"].refuse(
            f"must be from {CROWD} to {_MOST_UNITS:,}. The count is blurred by noise, so a smaller "
            "one could let an empty step go. With fewer units, wait for `files`."
        )
    steps_per_file = None
    if every := given.get("every"):
        if not items:
            every.refuse("says how often `files` come. Add those, or remove it.")
        steps_per_file = every.checked(lambda length: steps.length_of("every", length))
        if steps_per_file is None:
            every.refuse("must be a fixed number of steps. A monthly file needs only `%Y-%m`.")

    one_file = (steps_per_file or 0) >= steps.count
    files = tuple(_read_dated_path(item, steps, one_file) for item in items)
    for item, dated in zip(items, files, strict=True):
        if not steps_per_file and steps.every_micros > _MOST_SAMPLES * dated.stride:
            item.refuse("gives too many paths for one step. Put `*` in place of its finest field.")
    return WaitFor(files, steps_per_file, units)


def _read_dated_path(setting: Setting, steps: Steps, one_file: bool) -> DatedPath:
    """Reads one path, and refuses it unless its date fields tell the job's steps apart.

    `one_file` says that a single file covers all the steps, and so needs no date.
    """
    pattern = setting.text()
    fields = []
    for written, letter in re.findall(r"(%-?(.?))", pattern.replace("%%", "")):
        field = next((each for each in _FIELDS if letter and letter in each.letters), None)
        if field is None:
            setting.refuse(
                f"`{written}` is no field of a date. Use %Y, %m, %d, %H, %M and the like, or %% "
                "for a percent sign."
            )
        fields.append(field)
    if not fields and not one_file:
        setting.refuse(
            "has no date in it, so one file would let every step go. Write it like "
            "`orders/%Y-%m-%d/_SUCCESS`, or wait for `units`. If one file has all the events, "
            "set `every` to the length of the whole job."
        )
    span = steps.end(steps.count) - steps.start_micros
    if not one_file and all(field.cycle is not None and field.cycle < span for field in fields):
        setting.refuse(
            "gives the same path again before the steps end, so an old file would let a later "
            "step go. Put the whole date in it, with its year."
        )
    stride = min((field.stride for field in fields), default=_DAY)
    if not is_url(pattern):
        pattern = os.path.expanduser(pattern)
    return DatedPath(os.path.abspath(setting.folder), pattern, stride)
