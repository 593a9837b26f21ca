"""Reads the `input` settings of a job file."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Setting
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
from fastgame_beam.transforms.inputs.formats.text.text_files import encoding_named
from fastgame_beam.transforms.inputs.values import spec
from fastgame_beam.transforms.inputs.values.key_types import check_type
from fastgame_beam.transforms.storage import is_url

_YEAR = 31_556_952 * 10**6
_SOURCES = ("path", "kafka", "pubsub")
_FOR_FILES = (
    *("format", "delimiter", "quoting", "encoding", "missing", "same_bytes"),
    *("columns", "records"),
)
_FOR_MESSAGES = ("framing", "registry")
# Of each pair an input has one at most, so stating one drops the other from what it inherits.
_RIVALS = (("time_unit", "time_format"), ("sign", "envelope"))


def read_input(setting: Setting, folder: Path, base: spec.Input | None = None) -> spec.Input:
    """An `input`: a path, a list of paths or a mapping. What it leaves out comes from `base`."""
    given = setting.value if isinstance(setting.value, dict) else {"path": setting}
    readers: dict[str, Callable[[Setting], Any]] = {
        "path": lambda paths: _paths(paths, folder),
        **BROKER_READERS,
        "format": lambda value: value.choice(spec.FORMATS),
        "time": _names,
        "time_unit": lambda value: value.choice(spec.TIME_UNITS),
        "time_format": _time_format,
        "timezone": lambda value: _checked(value, zone_named),
        "sign": Setting.text,
        "envelope": lambda value: value.choice(spec.ENVELOPES),
        "initial_load_ends": lambda value: value.checked(parse_instant),
        "expected_events": _expected_events,
        "delimiter": _delimiter,
        "quoting": lambda value: value.choice(spec.QUOTINGS),
        "same_bytes": lambda value: value.choice(spec.SAME_BYTES),
        "encoding": lambda value: value.checked(encoding_named),
        "decimal": lambda value: value.choice((".", ",")),
        "missing": lambda texts: tuple(text.text() for text in texts.items()),
        "columns": _names,
        "records": Setting.text,
        "types": lambda types: tuple(sorted(types.each(lambda t: t.checked(check_type)).items())),
        "max_rejected": _share,
        "schemas": lambda files: _schemas(files, folder),
    }
    if given is setting.value:
        setting.allow(*readers)
    for group in (_SOURCES, *_RIVALS):
        if len(both := [key for key in group if key in given]) > 1:
            given[both[1]].refuse(f"cannot go with `{both[0]}`. Remove one.")

    stated: dict[str, Any] = {}
    if given.keys() & _SOURCES:
        stated |= {"paths": (), "kafka": None, "pubsub": None}
    for pair in _RIVALS:
        if given.keys() & pair:
            stated |= dict.fromkeys(pair)
    for key, value in given.items():
        if key in ("sign", "envelope") and value.value == "none":
            continue
        stated["paths" if key == "path" else key] = readers[key](value)
    if "time" in stated:
        stated |= spec.time_settings(stated["time"])
    input = replace(base or spec.Input(), **stated)

    if not input.paths and not input.live:
        setting.refuse("names no source. Add `path`, `kafka` or `pubsub`.")
    for key in _FOR_FILES if input.live else _FOR_MESSAGES:
        if key in given:
            given[key].refuse(f"does not apply to {'messages' if input.live else 'files'}.")
    if "initial_load_ends" in given and not input.envelope:
        given["initial_load_ends"].refuse("applies only with `envelope: debezium`.")
    if input.live:
        with setting.blamed():
            check_framing(input)
    return input


def fitted_input(input: spec.Input, steps: Steps, unit: str | None) -> spec.Input:
    """An input with what the rest of its job says of it."""
    if dict(input.types).get(unit or "", "text") != "text":
        raise FastGameError(
            f"`types` cannot name the unit, `{unit}`: a person whose key changed between two runs "
            "would count twice. Remove it."
        )
    if input.time is None and input.envelope is None and not input.live:
        if steps.count > 1:
            raise FastGameError(
                "`time` is missing. Name the field that holds each event's time. Only a job with "
                "`steps.count: 1` needs none."
            )
        input = replace(input, fixed_time=steps.start_micros)
    # Two digits stand for a year up to twenty after the last step, but never one before the first.
    start, end = (1970 + micros // _YEAR for micros in (steps.start_micros, steps.end(steps.count)))
    return replace(input, first_year=max(1, min(FIRST_YEAR, start - 1, end - 79)))


def _checked(setting: Setting, check: Callable[[str], object]) -> str:
    setting.checked(check)
    return setting.text()


def _names(setting: Setting) -> tuple[str, ...]:
    if not any(names := tuple(name.text() for name in setting.items())):
        setting.refuse("names no field.")
    return names


def _time_format(setting: Setting) -> str | tuple[str, ...]:
    if not (patterns := tuple(_checked(one, check_time_format) for one in setting.items())):
        setting.refuse("lists no pattern.")
    return patterns if len(patterns) > 1 else patterns[0]


def _share(setting: Setting) -> float:
    if not 0 <= (share := setting.number()) <= 1:
        setting.refuse("must be a share from 0 to 1, such as 0.05.")
    return share


def read_path(setting: Setting, folder: Path) -> str:
    if not (text := setting.text()) or "\0" in text:
        setting.refuse("is not a path.")
    if text.startswith("file://"):
        return url2pathname(urlsplit(text).path)
    return text if is_url(text) else os.path.abspath(folder / os.path.expanduser(text))


def _paths(setting: Setting, folder: Path) -> tuple[str, ...]:
    if not setting.items():
        setting.refuse("lists no path.")
    return tuple(read_path(path, folder) for path in setting.items())


def _expected_events(setting: Setting) -> int:
    if not 1 <= (count := setting.integer()) <= 2**63:
        setting.refuse("must be between 1 and 2^63.")
    return count


def _delimiter(setting: Setting) -> str:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(setting.text(), setting.text())
    if len(delimiter) != 1 or delimiter in '"\r\n':
        setting.refuse('must be one character in quotes, such as ";", or `tab`.')
    return delimiter


def _schemas(setting: Setting, folder: Path) -> tuple[tuple[int | None, str], ...]:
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
