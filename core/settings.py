"""A value of a job file: scalars stay text until a key asks for a type, and no key goes unread."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from fastgame_beam.core.errors import FastGameError, suggest

PLACEHOLDER = "FILL_IN"


_T = TypeVar("_T")


class SettingError(FastGameError):
    """A refusal that already names its key."""


class Setting:
    """One value of a job file, with the place where it stands.

    Nothing is typed by its looks, so that `NO`, `ON` and `007` reach a list of keys unchanged.
    """

    def __init__(self, value: Any, name: str, place: str, folder: Path = Path()) -> None:
        self.value: str | list[Setting] | dict[str, Setting] | None = value
        self.name, self.folder = name, folder  # paths are relative to the folder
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
        if key not in self:
            return None
        with self[key].blamed():
            return read(self[key])

    def each(self, read: Callable[["Setting"], _T]) -> dict[str, _T]:
        return {key: self.get(key, read) for key in self.entries()}  # type: ignore[misc]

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

    def checked(self, check: Callable[[str], _T]) -> _T:
        """What a function makes of the text, with its refusals under this key."""
        with self.blamed():
            return check(self.text())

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
