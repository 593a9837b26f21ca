"""Reads a view: the YAML file that says which figures to make of a job's releases, and how.

A *release* is a statistic that the job publishes. A *figure* is a release, a ratio or a change over
time, as an export or a report shows it. A view is apart from the job file since it uses only
published numbers, and so can be changed at any time at no cost in privacy.

This module checks what can be checked without the output folder. `build.py` checks the rest.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Setting
from fastgame_beam.pipelines.job_file.yaml_file import load_settings

ViewSource = str | os.PathLike[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Ratio:
    """One figure or release divided by another, at the same step."""

    numerator: str
    denominator: str

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.numerator, self.denominator


@dataclass(frozen=True)
class Change:
    """A figure or release, less its own value some time before.

    Attributes:
        of: its name.
        over: how long before, such as `7d`. By default it is one window, or else one step.
        relative: whether the change is a fraction of the earlier value.
    """

    of: str
    over: str | None = None
    relative: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.of,)


@dataclass(frozen=True)
class Shown:
    """One entry of a view's `figures`.

    Attributes:
        name: the figure's name. With no `source`, it is also the name of its release.
        source: how the figure is derived from others.
        smooth: None leaves it to `--smooth`.
        adds_up_to: the release that holds the totals of this one's keys.
        negative: whether a value can be below zero. None leaves it to the release's kind.
        hide_below: rows with a smaller value are hidden.
        max_relative_error: rows whose standard deviation is a larger share of the value are hidden.
        setting: where the entry stands in its file, for refusals.
    """

    name: str
    source: Ratio | Change | None = None
    title: str | None = None
    unit: str = ""
    smooth: bool | None = None
    adds_up_to: str | None = None
    negative: bool | None = None
    hide_below: float | None = None
    max_relative_error: float | None = None
    setting: Setting | None = field(default=None, compare=False, repr=False)

    def refuse(self, problem: str) -> NoReturn:
        """Raises an error that names this figure, and its line if it came from a file."""
        if self.setting is not None:
            self.setting.refuse(problem)
        raise FastGameError(f"figures.{self.name}: {problem}")


@dataclass(frozen=True)
class View:
    """A title and the figures to show, in order. With no figures, each release is one."""

    title: str | None = None
    figures: tuple[Shown, ...] = ()


def read_view(source: ViewSource) -> View:
    """Reads a view from a YAML file, or from a mapping of the same shape."""
    if source is None:
        return View()
    root = _as_setting(source, "") if isinstance(source, Mapping) else _load(Path(source))
    root.name = "the view"
    root.allow("title", "figures")
    figures = root["figures"].entries() if "figures" in root else {}
    shown = tuple(_read_figure(name, setting) for name, setting in figures.items())
    return View(root.get("title", Setting.text), shown)


def _load(path: Path) -> Setting:
    if not path.is_file():
        raise FastGameError(f"There is no view at {path}. Name a YAML file with `figures`.")
    lines = (line.strip() for line in path.read_bytes().splitlines())
    if all(not line or line.startswith(b"#") for line in lines):
        raise FastGameError(f"{path} is empty. A view has a `title`, `figures` or both.")
    return load_settings(path)


def _as_setting(value: Any, name: str) -> Setting:
    """Gives Python values the form of parsed YAML, in which every scalar is text."""
    if isinstance(value, Mapping):
        value = {
            str(key): _as_setting(item, f"{name}.{key}".removeprefix("."))
            for key, item in value.items()
        }
    elif isinstance(value, list | tuple):
        value = [_as_setting(item, name) for item in value]
    elif value is not None:
        value = str(value)
    return Setting(value, name, "view")


def _read_figure(name: str, setting: Setting) -> Shown:
    if setting.value is None:  # a bare name shows a release as it is
        return Shown(name, setting=setting)
    common = ("title", "unit", "smooth", "hide")
    setting.allow(*common, "adds_up_to", "negative", "ratio", "change", "over", "relative")
    hide = setting.get("hide", _read_hiding) or {}
    shown = Shown(
        name,
        _read_source(setting),
        title=setting.get("title", Setting.text),
        unit=setting.get("unit", Setting.text) or "",
        smooth=setting.get("smooth", Setting.flag),
        adds_up_to=setting.get("adds_up_to", Setting.text),
        negative=setting.get("negative", Setting.flag),
        hide_below=hide.get("below"),
        max_relative_error=hide.get("relative_error"),
        setting=setting,
    )
    for key in ("adds_up_to", "negative"):
        if shown.source and key in setting:
            setting[key].refuse("is for a release, and not for a ratio or a change. Remove it.")
    return shown


def _read_source(setting: Setting) -> Ratio | Change | None:
    """Returns how a figure is derived, or None if it shows a release directly."""
    if "change" in setting:
        if "ratio" in setting:
            setting.refuse("has both `ratio` and `change`. Make a figure of each.")
        return Change(
            setting["change"].text(),
            setting.get("over", Setting.text),
            setting.get("relative", Setting.flag) or False,
        )
    for key in ("over", "relative"):
        if key in setting:
            setting[key].refuse("goes with `change`. Add that, or remove this key.")
    if "ratio" not in setting:
        return None
    names = [item.text() for item in setting["ratio"].items()]
    if len(names) != 2 or names[0] == names[1]:
        setting["ratio"].refuse("must name two figures or releases, as in `[part, whole]`.")
    return Ratio(*names)


def _read_hiding(setting: Setting) -> dict[str, float]:
    limits = setting.read({"below": Setting.number, "relative_error": Setting.number})
    if limits.get("relative_error", 1) <= 0:
        setting["relative_error"].refuse("must be above 0, such as 0.5 for 50%.")
    return limits
