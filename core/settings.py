"""The values of a job file (`Setting`), and the declarations of its keys (`Option`).

A job file is YAML, whose own typing would turn the country `NO` into false and `007` into 7. A
misspelt key that was ignored could silently leave a privacy setting at its default.

A scalar stays text until its key asks for a type, and a key that nothing reads is refused. Each
part of a job file declares its keys once, in a table of options. Both the reader and the JSON
Schema for editors are made from those tables, so the two cannot disagree.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from fastgame_beam.core.errors import FastGameError, suggest

PLACEHOLDER = "FILL_IN"  # what `fastgame init` leaves for the user to replace

Schema = dict[str, Any]  # a JSON Schema
Reader = Callable[["Setting"], Any]

# Editors type a scalar by its looks, and we do not: `007` can be text, and `"0.5"` a number.
TEXT: Schema = {"type": ["string", "number", "boolean"]}
NUMBER: Schema = {"type": ["number", "string"], "pattern": r"^[-+]?[0-9_.]+([eE][-+]?[0-9]+)?$"}
INTEGER: Schema = NUMBER | {"type": ["integer", "string"]}

_T = TypeVar("_T")


class SettingError(FastGameError):
    """A refusal that already names its key."""


class Setting:
    """One value of a job file. `place` is its file and line, for error messages.

    Nothing is typed by its looks, so that `NO`, `ON` and `007` reach a list of keys unchanged.

    Attributes:
        value: text, a list or a mapping of further settings, or None if the key has no value.
        name: the dotted path of its key, such as `steps.every`.
        folder: what paths in it are relative to.
        quoted: whether it was written in quotes.
    """

    def __init__(self, value: Any, name: str, place: str, folder: Path = Path()) -> None:
        self.value: str | list[Setting] | dict[str, Setting] | None = value
        self.name = name
        self.folder = folder
        self.quoted = False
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
        """Returns this setting as a mapping of child settings, and refuses any other value."""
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
        if key not in self:
            return None
        with self[key].blamed():
            return read(self[key])

    def each(self, read: Callable[["Setting"], _T]) -> dict[str, _T]:
        """Reads every value of a mapping whose keys the user names."""
        return {key: self.get(key, read) for key in self.entries()}  # type: ignore[misc]

    def read(self, options: Mapping[str, Reader]) -> dict[str, Any]:
        """Reads the keys that this mapping gives. Refuses an unknown one, or a missing one."""
        self.allow(*options)
        for key in _required(options):
            self[key]  # refuses the key if it is missing
        return {key: self.get(key, read) for key, read in options.items() if key in self}

    def items(self) -> list["Setting"]:
        """Returns this setting as a list. A single value stands for a list of one."""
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

    def checked(self, check: Callable[[str], _T]) -> _T:
        """Returns `check(text)`, and puts this key's name on any refusal that it raises."""
        with self.blamed():
            return check(self.text())

    def choice(self, options: Sequence[str]) -> str:
        """One of the lower-case `options`, written in any case."""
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


@dataclass(frozen=True)
class Option:
    """Declares one key of a job file. Calling it reads the key's value.

    Attributes:
        read: turns the setting into a typed value, or refuses it.
        schema: the JSON Schema of the value.
        about: a sentence that editors show.
        required: whether the key must be given.
    """

    read: Reader
    schema: Schema
    about: str
    required: bool = False

    def __call__(self, setting: Setting) -> Any:
        return self.read(setting)

    @classmethod
    def text(cls, about: str, *, required: bool = False) -> "Option":
        return cls(Setting.text, TEXT, about, required)

    @classmethod
    def number(cls, about: str, *, required: bool = False) -> "Option":
        return cls(Setting.number, NUMBER, about, required)

    @classmethod
    def integer(cls, about: str, *, required: bool = False) -> "Option":
        return cls(Setting.integer, INTEGER, about, required)

    @classmethod
    def choice(cls, choices: Iterable[str], about: str) -> "Option":
        listed = [*choices]
        return cls(lambda setting: setting.choice(listed), {"enum": listed}, about)

    @classmethod
    def mapping(cls, options: Mapping[str, Reader], about: str) -> "Option":
        """A mapping with the given keys, which is read into a dict."""
        return cls(lambda setting: setting.read(options), mapping_schema(options), about)

    @classmethod
    def deferred(cls, schema: Schema, about: str, *, required: bool = False) -> "Option":
        """A value whose meaning depends on other keys. Reading it gives the setting itself."""
        return cls(lambda setting: setting, schema, about, required)


def mapping_schema(options: Mapping[str, Reader]) -> Schema:
    """Returns the JSON Schema of a mapping that has these keys and no other.

    A key whose reader is a plain function, and not an `Option`, may hold anything.
    """
    properties = {
        key: {"description": option.about, **option.schema} if isinstance(option, Option) else {}
        for key, option in options.items()
    }
    return {
        "type": "object",
        "properties": properties,
        "required": _required(options),
        "additionalProperties": False,
    }


def named_schema(value: Schema) -> Schema:
    """Returns the JSON Schema of a mapping with any keys, whose values all match `value`."""
    return {"type": "object", "additionalProperties": value}


def list_schema(item: Schema) -> Schema:
    """Returns the JSON Schema of what `Setting.items` reads: a list, or a single value."""
    return {"anyOf": [item, {"type": "array", "items": item}]}


def _required(options: Mapping[str, Reader]) -> list[str]:
    return [
        key for key, option in options.items() if isinstance(option, Option) and option.required
    ]
