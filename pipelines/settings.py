"""Reads YAML strictly: scalars stay text until a key asks for a type, and no key goes unread."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import yaml

from fastgame_beam.core.errors import FastGameError, suggest

PLACEHOLDER = "FILL_IN"

_T = TypeVar("_T")
_MAX_DEPTH = 20
_MAX_VALUES = 2_000_000
_PASTED = re.compile("[\u00a0\u200b\u202f\u2060\ufeff]|^[\u2018\u201c\u201e]")


class SettingError(FastGameError):
    """A refusal that already names its key."""


class Setting:
    """One value of a job file, with the place where it stands.

    Nothing is typed by its looks, so that `NO`, `ON` and `007` reach a list of keys unchanged.
    """

    def __init__(self, value: Any, name: str, place: str) -> None:
        self.value: str | list[Setting] | dict[str, Setting] | None = value
        self.name = name
        self._place = place

    def refuse(self, problem: str) -> NoReturn:
        """Raises an error that names the file, the line and the key."""
        raise SettingError(f"{self._place}: {self.name or 'the job'}: {problem}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts this key's name on the refusals raised inside."""
        try:
            yield
        except SettingError:
            raise
        except FastGameError as error:
            self.refuse(str(error))

    def entries(self) -> dict[str, "Setting"]:
        """A mapping whose keys the user names."""
        self._check_filled()
        if not isinstance(self.value, dict):
            self.refuse("must be a mapping, written as `key: value` lines or `{key: value}`.")
        return self.value

    def allow(self, *keys: str) -> "Setting":
        """Refuses any key of this mapping but the given ones."""
        for key, child in self.entries().items():
            if key not in keys:
                child.refuse(f"unknown key. {suggest(key, keys)}")
        return self

    def __contains__(self, key: str) -> bool:
        return key in self.entries()

    def __getitem__(self, key: str) -> "Setting":
        if key not in self:
            self.refuse(f"`{key}` is missing. Add it.")
        return self.entries()[key]

    def get(self, key: str, read: Callable[["Setting"], _T]) -> _T | None:
        """The value under an optional key, read by a method such as `Setting.number`."""
        return read(self[key]) if key in self else None

    def items(self) -> list["Setting"]:
        """A list; a single value stands for a list of one."""
        self._check_filled()
        return self.value if isinstance(self.value, list) else [self]

    def _check_filled(self) -> None:
        if self.value == PLACEHOLDER:
            self.refuse(f"is still {PLACEHOLDER}. Replace that with your own value.")

    def text(self) -> str:
        self._check_filled()
        if self.value is None:
            self.refuse("has no value. Give one, or remove the key.")
        if not isinstance(self.value, str):
            self.refuse("must be a single value, not a list or a mapping.")
        return self.value

    def choice(self, options: Sequence[str]) -> str:
        if (text := self.text().lower()) not in options:
            self.refuse(f"`{self.text()}` is not known. {suggest(text, options)}")
        return text

    def number(self) -> float:
        try:
            number = float(self.text())
        except SettingError:
            raise
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            self.refuse(f"`{self.text()}` is not a finite number. Write one like 20, 0.5 or 1e-6.")
        return number

    def integer(self) -> int:
        if re.fullmatch(r"[-+]?\d{1,30}", self.text()):
            return int(self.text())
        if not self.number().is_integer():
            self.refuse(f"`{self.text()}` must be a whole number.")
        return int(self.number())

    def flag(self) -> bool:
        return self.choice(("true", "false", "yes", "no")) in ("true", "yes")


def load_settings(path: Path) -> Setting:
    """Parses a YAML file into settings."""
    try:
        text, loader = path.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader)
        # libyaml's composer recurses in C, so depth is checked on the events first.
        nesting = 0
        for event in yaml.parse(text, Loader=loader):
            nesting += isinstance(event, yaml.CollectionStartEvent)
            nesting -= isinstance(event, yaml.CollectionEndEvent)
            if nesting > _MAX_DEPTH:
                raise FastGameError(f"{path} is nested more than {_MAX_DEPTH} levels deep.")
        root = yaml.compose(text, Loader=loader)
    except OSError as error:
        raise FastGameError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<byte string>", ', "at ").split())
        raise FastGameError(
            f"{path} is not valid YAML: {problem}. Save it as UTF-8, and use plain spaces "
            "to indent and after colons."
        ) from None
    if root is None:
        raise FastGameError(f"{path} is empty. `fastgame init FILE` writes a job to start from.")
    budget = iter(range(_MAX_VALUES))

    def convert(node: yaml.Node, name: str, line: int, depth: int) -> Setting:
        setting = Setting(None, name, f"{path}, line {line + 1}")
        if depth > _MAX_DEPTH or next(budget, None) is None:
            setting.refuse("is nested too deeply or too large. Look for an alias of itself.")
        if isinstance(node, yaml.ScalarNode):
            setting.value = node.value if node.value or node.style else None
            if not node.style and (pasted := _PASTED.search(node.value)):
                setting.refuse(
                    f"holds the character U+{ord(pasted[0]):04X}, which a word processor puts for "
                    "a space or a quote. Retype it, or put the value in plain quotes to keep it."
                )
        elif isinstance(node, yaml.SequenceNode):
            setting.value = [
                convert(item, name, item.start_mark.line, depth + 1) for item in node.value
            ]
        else:
            merged: dict[str, Setting] = {}
            own: dict[str, Setting] = {}
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    setting.refuse("has a list or a mapping where a key should be.")
                if key.value == "<<":
                    for base in convert(value, name, line, depth + 1).items():
                        merged = base.entries() | merged
                    continue
                inner = f"{name}.{key.value}" if name else key.value
                child = convert(value, inner, key.start_mark.line, depth + 1)
                if own.setdefault(key.value, child) is not child:
                    child.refuse("is given twice. Remove one.")
            setting.value = merged | own
        return setting

    return convert(root, "", 0, 0)
