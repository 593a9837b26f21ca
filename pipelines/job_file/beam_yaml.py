"""Lets a Beam YAML pipeline publish differentially private statistics, with no Python code.

Beam YAML passes a transform only plain values, and expects schema rows back. `YamlReleases` adapts
the `PrivateReleases` transform to that. Its settings are the sections of a *job file*, the YAML
that `fastgame run` takes. A `Setting` is one such value with its name, for error messages.
"""

from datetime import date
from pathlib import Path
from typing import Any

import apache_beam as beam

from fastgame_beam.core.settings import Setting
from fastgame_beam.pipelines.job_file.folders import read_output
from fastgame_beam.transforms.answer_rows import AnswersToRows
from fastgame_beam.transforms.inputs.elements.user_records import REJECTS
from fastgame_beam.transforms.settings.file_options import read_names
from fastgame_beam.transforms.settings.privacy import read_privacy
from fastgame_beam.transforms.settings.python_values import as_setting
from fastgame_beam.transforms.settings.steps import read_steps
from fastgame_beam.transforms.several_releases import PrivateReleases

_TEXTS = ("time", "time_unit", "time_format", "timezone", "sign", "key_file")
_SECTIONS = ("releases", "steps", "privacy", "output", "error_handling", "id", "lookup")
_INTEGERS = ("expected_events", "edition")


def _check_not_retyped(value: Any, setting: Setting) -> None:
    """Refuses a value that Beam's YAML parser has turned into a boolean or a date.

    The country code NO, for one, would arrive as False, and match no record.
    """
    if isinstance(value, bool):
        setting.refuse(
            "has a word such as NO, on or true, which Beam YAML has made a boolean. Put it in "
            'quotes; "true" and "false" match booleans.'
        )
    if isinstance(value, date):
        setting.refuse("has a date, which Beam YAML cannot pass on. Put it in quotes.")


def _reject_row(reject: tuple[Any, str]) -> Any:
    record, reason = reject
    return beam.Row(element=repr(record), msg=reason)


def _read_arguments(root: Setting) -> dict[str, Any]:
    """The keyword arguments of `PrivateReleases`."""
    arguments: dict[str, Any] = {key: root[key].text() for key in _TEXTS if key in root}
    arguments |= {key: root[key].integer() for key in _INTEGERS if key in root}
    arguments["id"] = root.get("id", read_names)
    steps = read_steps(root["steps"], arguments.get("timezone"))
    if "wait_for" in root["steps"]:
        root["steps"]["wait_for"].refuse(
            "is for `fastgame run` on files, tables or Kafka. A pipeline of your own goes by its "
            "watermark."
        )
    for key in ("reserve", "ledger"):
        if key in root["privacy"]:
            root["privacy"][key].refuse("is for job files only. Remove it.")
    privacy = read_privacy(root["privacy"], steps)
    output = read_output(root, Path(), None) if "output" in root else None
    return arguments | {
        "steps": steps,
        "privacy": privacy.budget,
        "unit": privacy.unit,
        "output": output,
    }


def _check_no_empty_keys(releases: Setting) -> None:
    """`PrivateReleases` takes None for the default, but in YAML an empty key is a slip."""
    for release in releases.entries().values():
        for setting in release.entries().values():
            if setting.value is None:
                setting.refuse("has no value. Give one, or remove the key.")


def _read_rejects_name(error_handling: Setting) -> str:
    """Returns the name of the output for rejected records, which must say that it is secret."""
    name = error_handling.allow("output")["output"]
    if "secret" not in name.text().lower():
        name.refuse(
            f"holds raw records, so its name must say that it is secret, such as `{REJECTS}`."
        )
    return name.text()


class YamlReleases(beam.PTransform):
    """Publishes several private running statistics under one budget, for Beam YAML.

    It is `PrivateReleases` followed by `AnswersToRows`, for a `python` provider. It takes rows, and
    gives schema rows with the fields of `Answer`, in the global window. Input in fixed or session
    windows is merged into one stream under one budget, and other windows are refused.

    Beam YAML types a value by its looks, so put dates, and keys such as `"NO"`, in quotes.

    Args:
        releases: required. What to publish, as in a job file, but with no `from_reserve`.
        steps: required. When to release, as in a job file.
        privacy: required. The budget and the unit, as in a job file, with no `reserve` or `ledger`.
        output: a folder to which each step is also written, as in a job file.
        sign: a field that holds +1 to insert an event, or -1 to delete one.
        time: a field that holds the event's time, in place of its Beam timestamp.
        time_unit: the unit of a time that is a number; by default `s`.
        time_format: a `strptime` pattern, for a time that is text but not ISO 8601.
        timezone: the zone of a time that names none; by default UTC.
        id: a field, or a list of them, that names a record, so that one delivered twice counts
            once.
        lookup: by name, a table whose fields each record gets, as `input.lookup` in a job file.
        expected_events: a public guess at the number of events, which sizes sketches.
        key_file: the path of a noise key, which makes the noise repeatable. Never use one key for
            two streams.
        edition: the rules that the pipeline keeps for life, as for `PrivateReleases`. Give a new
            pipeline 2.
        error_handling: its `output` names a second result, beside `answers`, with each rejected
            record's text in `element` and the reason in `msg`. The name must contain `secret`.

    Examples:
        Beam YAML passes the keys of `config` as arguments. This rho makes the noise negligible.

        >>> import apache_beam as beam
        >>> from fastgame_beam.pipelines import YamlReleases
        >>> private = YamlReleases(
        ...     releases={"visits": {"kind": "counts", "key": "shop", "keys": ["north"]}},
        ...     steps={"start": "2024-01-01", "every": "1d", "count": 1},
        ...     privacy={"rho": 1e12},
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     rows = pipeline | beam.Create([beam.Row(at="2024-01-01", shop="north")]) | private
        ...     _ = rows | beam.Map(lambda row: print(row.time, row.query, round(row.estimate)))
        2024-01-02T00:00:00Z north 1
    """

    def __init__(self, **config: Any) -> None:
        super().__init__()
        root = as_setting(config, "", "PrivateReleases", _check_not_retyped)
        root.allow(*_SECTIONS, *_TEXTS, *_INTEGERS)
        arguments = _read_arguments(root)
        _check_no_empty_keys(root["releases"])
        self._releases = PrivateReleases(
            config["releases"], lookup=config.get("lookup"), **arguments
        )
        self._rejects = root.get("error_handling", _read_rejects_name)

    def default_label(self) -> str:
        return "PrivateReleases"

    def display_data(self) -> dict[str, Any]:
        return self._releases.display_data()

    def expand(self, records: Any) -> Any:
        # The label is the same with and without rejects, since runners find state by it.
        if self._rejects is None:
            return records | "Releases" >> self._releases | AnswersToRows()
        results = records | "Releases" >> self._releases.with_secret_rejects()
        rows = beam.Map(_reject_row).with_output_types(
            beam.typehints.row_type.RowTypeConstraint.from_fields([("element", str), ("msg", str)])
        )
        return {
            "answers": results["answers"] | AnswersToRows(),
            self._rejects: results[REJECTS] | "Secret rows" >> rows,
        }
