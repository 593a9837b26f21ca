"""`PrivateReleases` for Beam YAML, configured with the sections of a job file."""

from datetime import date
from pathlib import Path
from typing import Any

import apache_beam as beam

from fastgame_beam.core.settings import Setting
from fastgame_beam.pipelines.job_file.job import read_output, read_privacy, read_steps
from fastgame_beam.transforms.answer_rows import AnswersToRows
from fastgame_beam.transforms.inputs.elements.user_records import REJECTS
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.settings.python_values import as_setting
from fastgame_beam.transforms.several_releases import PrivateReleases

_TEXTS = ("time", "time_unit", "time_format", "timezone", "sign", "key_file")
_SECTIONS = ("releases", "steps", "privacy", "output", "error_handling")
_INTEGERS = ("expected_events", "edition")


def _check_unchanged(value: Any, setting: Setting) -> None:
    """Unlike a job file's reader, Beam's has typed each value by its looks."""
    if isinstance(value, bool):
        setting.refuse(
            "has a word such as NO, on or true, which Beam YAML has made a boolean. Put it in "
            'quotes; "true" and "false" match booleans.'
        )
    if isinstance(value, date):
        setting.refuse("has a date, which Beam YAML cannot pass on. Put it in quotes.")


def _reject_row(reject: tuple[Any, str]) -> Any:
    return beam.Row(element=repr(reject[0]), msg=reject[1])


class YamlReleases(beam.PTransform):
    """Publishes several private running statistics under one budget, as schema rows.

    Args:
        config: `releases`, `steps`, `privacy` and `output` as in a job file, and the other
            arguments of `PrivateReleases`. `error_handling.output` names the secret rejects.
    """

    def __init__(self, **config: Any) -> None:
        super().__init__()
        root = as_setting(config, "", "PrivateReleases", _check_unchanged)
        root.allow(*_SECTIONS, *_TEXTS, *_INTEGERS)
        options: Any = {key: root[key].text() for key in _TEXTS if key in root}
        options |= {key: root[key].integer() for key in _INTEGERS if key in root}
        steps = read_steps(root["steps"], Input(timezone=options.get("timezone", "UTC")))
        for key in ("reserve", "ledger"):
            if key in root["privacy"]:
                root["privacy"][key].refuse("is for job files only. Remove it.")
        privacy, unit, _ = read_privacy(root["privacy"], steps)
        output = read_output(root, Path(), None) if "output" in root else None
        for release in root["releases"].entries().values():
            for setting in release.entries().values():
                if setting.value is None:  # in Python, None stands for the default
                    setting.refuse("has no value. Give one, or remove the key.")
        self._releases = PrivateReleases(
            config["releases"], steps=steps, privacy=privacy, unit=unit, output=output, **options
        )
        self._rejects = root.get("error_handling", lambda own: own.allow("output")["output"].text())
        if self._rejects is not None and "secret" not in self._rejects.lower():
            root["error_handling"]["output"].refuse(
                f"holds raw records, so its name must say that it is secret, such as `{REJECTS}`."
            )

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
