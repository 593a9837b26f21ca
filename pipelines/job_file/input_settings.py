"""Reads and checks the `input` section of a job file: where records are, and how to read them.

Settings that clash are refused here, before a run can spend privacy budget on misread data. A
*release* is one published statistic, the *privacy unit* is the field that tells people apart, and a
*counted* file is one that an earlier run has read. An *edition* is the version of the rules that a
job began with, and keeps.

`job.py` calls it for the job's `input`, and for any that a release states, which inherits from the
job's. `input_options` declares each key, `read_input` reads one `input`, and `fitted_input` checks
and completes it against the job's steps and privacy unit.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fastgame_beam.core.editions import EDITION, FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import (
    INTEGER,
    NUMBER,
    TEXT,
    Option,
    Setting,
    list_schema,
    named_schema,
)
from fastgame_beam.core.steps import Steps
from fastgame_beam.core.written_times import (
    FIRST_YEAR,
    check_time_format,
    parse_instant,
    zone_named,
)
from fastgame_beam.pipelines.job_file.broker_settings import BROKER_READERS
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.messages.broker_messages import check_framing
from fastgame_beam.transforms.inputs.values import spec
from fastgame_beam.transforms.inputs.values.key_types import check_type
from fastgame_beam.transforms.settings.file_options import (
    FILE_OPTIONS,
    read_names,
    read_path,
    read_paths,
)
from fastgame_beam.transforms.settings.lookups import fitted_lookups, lookup_option

_YEAR = 31_556_952 * 10**6  # an average year, in microseconds
_SOURCES = ("path", "kafka", "pubsub")
_FOR_FILES = (
    "format",
    "compression",
    "delimiter",
    "quoting",
    "encoding",
    "same_bytes",
    "rewritten",
    "columns",
    "records",
)
# The keys that `Input` has under another name.
_FIELD_OF_KEY = {"path": "paths", "lookup": "lookups"}
_FOR_DEBEZIUM = ("initial_load_starts", "initial_load_ends")
_FOR_MESSAGES = ("framing", "registry")
# Of each pair an input has one at most, so stating one drops the other from what it inherits.
_RIVALS = (("time_unit", "time_format"), ("sign", "envelope"))


def input_options(folder: Path) -> dict[str, Any]:
    """The keys of an `input`. Paths in them are relative to `folder`."""
    texts = list_schema(TEXT)
    return {
        "path": Option(
            lambda paths: read_paths(paths, folder),
            texts,
            "Files, folders, globs, or iceberg://CATALOG/namespace.table.",
        ),
        **BROKER_READERS,
        **FILE_OPTIONS,
        "time": Option(read_names, texts, "The field with the event's time, or several."),
        "id": Option(_id, texts, "The field, or several, by which a repeated record counts once."),
        "lookup": lookup_option(folder),
        "time_unit": Option.choice(spec.TIME_UNITS, "What a time that is a plain number counts."),
        "time_format": Option(_time_format, texts, "A strptime pattern, or a list of them."),
        "timezone": Option(_timezone, TEXT, "The zone of dates, and of times that name none."),
        "sign": Option.text("A field that holds +1 to insert or -1 to delete, or none."),
        "envelope": Option(
            lambda value: value.choice(spec.ENVELOPES),
            {"enum": [*spec.ENVELOPES, "none"]},
            "debezium, for a database's changes.",
        ),
        "initial_load_starts": Option(_instant, TEXT, "When Debezium's counted snapshot began."),
        "initial_load_ends": Option(_instant, TEXT, "When Debezium's counted snapshot ended."),
        "expected_events": Option(_expected_events, INTEGER, "A public guess, to size sketches."),
        "same_bytes": Option.choice(spec.SAME_BYTES, "What a file with a counted one's bytes is."),
        "rewritten": Option.choice(spec.REWRITTEN, "What to do if a counted file or row changes."),
        "decimal": Option.choice((".", ","), "The decimal mark of numbers written as text."),
        "null_as": Option(_null_as, named_schema(TEXT), "For a field, the key that a null has."),
        "types": Option(_types, named_schema(TEXT), "For a field, what its values are."),
        "max_rejected": Option(_share, NUMBER, "The share of a file that may be unreadable."),
        "schemas": Option(lambda files: _schemas(files, folder), {}, "Avro schema files."),
    }


def input_defaults(steps: Setting, edition: int = EDITION) -> spec.Input:
    """The `base` of an input that inherits from no other. `steps` is the job's setting."""
    # After the first edition, a date with no time of day is in the steps' time zone.
    zone = steps.get("timezone", _timezone) if edition > FIRST_EDITION else None
    return spec.Input(edition=edition, date_timezone=zone)


def read_input(setting: Setting, folder: Path, base: spec.Input | None = None) -> spec.Input:
    """An `input`: a path, a list of paths or a mapping. What it leaves out comes from `base`."""
    options = input_options(folder)
    if isinstance(setting.value, dict):
        given = setting.allow(*options).entries()
    else:
        given = {"path": setting}
    for group in (_SOURCES, *_RIVALS):
        if len(both := [key for key in group if key in given]) > 1:
            given[both[1]].refuse(f"cannot go with `{both[0]}`. Remove one.")

    stated = _no_longer_inherited(given)
    for key, value in given.items():
        # `none` only cancels the inherited value, which `stated` has cleared already.
        if key in ("sign", "envelope") and value.value == "none":
            continue
        stated[_FIELD_OF_KEY.get(key, key)] = options[key](value)
    if "time" in stated:
        stated |= spec.time_settings(stated["time"])
    input = replace(base or spec.Input(), **stated)
    _check_source(setting, given, input)
    return input


def _no_longer_inherited(given: Mapping[str, Setting]) -> dict[str, Any]:
    """Empty values for the fields of `Input` that the given keys displace."""
    cleared: dict[str, Any] = {}
    if given.keys() & _SOURCES:
        cleared |= {"paths": (), "kafka": None, "pubsub": None}
    for pair in _RIVALS:
        if given.keys() & pair:
            cleared |= dict.fromkeys(pair)
    if "timezone" in given:
        cleared["date_timezone"] = None
    return cleared


def _check_source(setting: Setting, given: Mapping[str, Setting], input: spec.Input) -> None:
    """Refuses an input with no source, and keys that do not apply to its kind of source."""
    if not input.paths and not input.live:
        setting.refuse("names no source. Add `path`, `kafka` or `pubsub`.")
    for key in _FOR_FILES if input.live else _FOR_MESSAGES:
        if key in given:
            given[key].refuse(f"does not apply to {'messages' if input.live else 'files'}.")
    for key in _FOR_DEBEZIUM:
        if key in given and not input.envelope:
            given[key].refuse("applies only with `envelope: debezium`.")
    if input.envelope and input.id and not _names_a_change(input.id):
        given.get("id", setting).refuse(
            "needs an id that names one change to one row, since a row's own key is the same in "
            "all its updates. Give the log's position and the row's key, as in "
            "`id: [source.lsn, order_id]`."
        )
    if input.live:
        with setting.blamed():
            check_framing(input)


def _names_a_change(id: tuple[str, ...]) -> bool:
    """Whether an id has a field of Debezium's envelope, and one of the row."""
    of_envelope = [field.startswith(("source.", "transaction.")) for field in id]
    return any(of_envelope) and not all(of_envelope)


def fitted_input(input: spec.Input, steps: Steps, unit: str | None) -> spec.Input:
    """Refuses settings that clash with the `unit` field, and adds defaults from the steps."""
    if dict(input.types).get(unit or "", "text") != "text":
        raise FastGameError(
            f"`types` cannot name the unit, `{unit}`: a person whose key changed between two runs "
            "would count twice. Remove it."
        )
    if unit in dict(input.null_as):
        raise FastGameError(
            f"`null_as` cannot name the unit, `{unit}`: a record with no unit may be anyone's, so "
            "no allowance covers it. Remove it."
        )
    if input.time is None and input.envelope is None and not input.live:
        if steps.count > 1:
            raise FastGameError(
                "`time` is missing. Name the field that holds each event's time. Only a job with "
                "`steps.count: 1` needs none."
            )
        input = replace(input, fixed_time=steps.start_micros)
    input = replace(input, lookups=fitted_lookups(input, unit))
    # A two-digit year is read as one of the hundred from `first_year`, normally 1969. That moves
    # back if the steps begin earlier, or if the hundred would end over 20 years past the last one.
    start, end = (1970 + micros // _YEAR for micros in (steps.start_micros, steps.end(steps.count)))
    return replace(input, first_year=max(1, min(FIRST_YEAR, start - 1, end - 79)))


def _checked(setting: Setting, check: Callable[[str], object]) -> str:
    """A setting's text as written, once `check` has accepted it."""
    setting.checked(check)
    return setting.text()


def _timezone(setting: Setting) -> str:
    return _checked(setting, zone_named)


def _instant(setting: Setting) -> int:
    return setting.checked(parse_instant)


def _id(setting: Setting) -> tuple[str, ...]:
    """`none` undoes the id that a release's input would inherit."""
    return () if setting.value == "none" else read_names(setting)


def _types(setting: Setting) -> tuple[tuple[str, str], ...]:
    return tuple(sorted(setting.each(lambda type: type.checked(check_type)).items()))


def _null_as(setting: Setting) -> tuple[tuple[str, str], ...]:
    return tuple(sorted(setting.each(Setting.text).items()))


def _time_format(setting: Setting) -> str | tuple[str, ...]:
    if not (patterns := tuple(_checked(one, check_time_format) for one in setting.items())):
        setting.refuse("lists no pattern.")
    return patterns if len(patterns) > 1 else patterns[0]


def _share(setting: Setting) -> float:
    if not 0 <= (share := setting.number()) <= 1:
        setting.refuse("must be a share from 0 to 1, such as 0.05.")
    return share


def _expected_events(setting: Setting) -> int:
    if not 1 <= (count := setting.integer()) <= 2**63:
        setting.refuse("must be between 1 and 2^63.")
    return count


def _schemas(setting: Setting, folder: Path) -> tuple[tuple[int | None, str], ...]:
    """Reads Avro schema files: a list of them, or a mapping from Confluent's ids."""
    files: list[tuple[int | None, Setting]] = []
    if isinstance(setting.value, dict):
        for number, file in setting.value.items():
            if not re.fullmatch(r"0|[1-9][0-9]{0,8}", number):
                file.refuse("must be under a schema id, as in `{7: order.avsc}`.")
            files.append((int(number), file))
    else:
        files = [(None, file) for file in setting.items()]
    schemas = []
    for schema_id, file in files:
        try:
            text = Path(read_path(file, folder)).read_text("utf-8-sig")
        except (OSError, UnicodeError) as error:
            file.refuse(f"cannot read the schema: {error}.")
        with file.blamed():
            AvroSchema(text)
        schemas.append((schema_id, text))
    return tuple(schemas)
