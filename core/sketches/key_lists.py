"""The keys that a release lists, and the spelling of a key of several fields."""

import contextlib
import csv
import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import key_text
from fastgame_beam.core.settings import Setting

Key = str | tuple[str, ...] | None  # the field or fields of a key, if there is one
DISCOVER, TOTAL = "discover", "total"
MAX_KEYS = 1_000_000


def joined(parts: Sequence[str]) -> str:
    """A key of several fields is a JSON array of text, so no two keys are spelt alike."""
    return json.dumps(parts, ensure_ascii=False, separators=(",", ":"))


def spelling(key: object) -> str:
    if isinstance(key, tuple | list) and len(key) > 1:
        return joined([*map(_field_spelling, key)])
    return _field_spelling(key)


def _field_spelling(key: object) -> str:
    if (text := key_text(key)) is None:
        raise FastGameError(f"{key!r} cannot be a key. Use text, a number, bytes or an enum.")
    return text


def key_parts(asked: object, count: int) -> Sequence[Any] | None:
    """The values of a key of `count` fields: a tuple, a list, or JSON however spaced and quoted."""
    if isinstance(asked, str | bytes):
        with contextlib.suppress(ValueError, RecursionError):
            asked = json.loads(asked)
    return asked if isinstance(asked, list | tuple) and len(asked) == count else None


def distinct_keys(keys: Iterable[object]) -> tuple[str, ...]:
    """The spellings of a list of keys, refusing one that is there twice."""
    if isinstance(keys, str | bytes):
        raise FastGameError(f"`keys` must be a list of keys, such as [{keys!r}], or `{DISCOVER}`.")
    # A set's order differs between processes, and the order of keys decides their cells.
    ordered = sorted(keys, key=spelling) if isinstance(keys, set | frozenset) else keys
    seen: dict[str, object] = {}
    for key in ordered:
        if (text := spelling(key)) in seen:
            raise FastGameError(f"{seen[text]!r} and {key!r} are the same key. Remove one.")
        seen[text] = key
    return tuple(seen)


def discovers(keys: object) -> bool:
    return isinstance(keys, str) and keys == DISCOVER


def listed_for(key: Key, keys: Any) -> tuple[str, ...]:
    """The spellings of a release's `keys`: a list, a CSV file, or for each field a list."""
    if key is None:
        if discovers(keys) or len([*keys]):
            raise FastGameError("`keys` needs a `key`: the field that holds them.")
        return (TOTAL,)
    fields = key if isinstance(key, tuple) else (key,)
    if isinstance(keys, os.PathLike):
        keys = _in_file(keys, fields)
    elif isinstance(keys, Mapping) and (len(fields) > 1 or isinstance(keys, _ByField)):
        keys = _product(keys, fields)
    if len(fields) > 1 and not isinstance(keys, str):
        keys = keys if isinstance(keys, set | frozenset) else [*keys]
        for each in keys:
            if not isinstance(each, tuple | list) or len(each) != len(fields):
                raise FastGameError(
                    f"The key has {len(fields)} fields, so each of `keys` must be a list of "
                    f"{len(fields)} values, and {each!r} is not."
                )
    elif isinstance(keys, list | tuple):
        keys = [*map(_field_spelling, keys)]
    return distinct_keys(keys)


class _ByField(dict[str, list[str]]):
    """A job file's lists by field. Any other mapping, for a key of one field, lists its keys."""


def _product(lists: Mapping[str, Any], fields: tuple[str, ...]) -> list[Any]:
    if set(lists) != set(fields):
        raise FastGameError(f"`keys` must give a list for each of: {', '.join(fields)}.")
    each = [distinct_keys(lists[field]) for field in fields]
    if (count := math.prod(map(len, each))) > MAX_KEYS:
        raise FastGameError(
            f"That is {count:,} keys, and the limit is {MAX_KEYS:,}. Use `discover`."
        )
    return [*itertools.product(*each)] if len(fields) > 1 else [*each[0]]


def _in_file(path: os.PathLike[str], fields: tuple[str, ...]) -> list[Any]:
    """A row a key. A header that names the fields picks their columns."""
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = [row for row in csv.reader(file, strict=True) if any(row)]
    except (OSError, UnicodeError, csv.Error) as error:
        raise FastGameError(
            f"Cannot read the keys in {path}: {error}. It must be UTF-8 CSV."
        ) from None
    width, columns = len(fields), range(len(fields))
    if rows and set(fields) <= set(header := rows[0]):
        width, columns, rows = len(header), [*map(header.index, fields)], rows[1:]  # type: ignore[assignment]
    if odd := next((row for row in rows if len(row) != width), None):
        raise FastGameError(
            f"{path} has a row of {len(odd)} cells where {width} are needed: {odd!r}. Separate "
            f"cells with commas, under a header that names {', '.join(fields)}."
        )
    return [[row[c] for c in columns] if len(fields) > 1 else row[columns[0]] for row in rows]


def read_key(setting: Setting) -> Key:
    fields = tuple(field.text() for field in setting.items())
    if not fields or len(set(fields)) < len(fields):
        raise FastGameError("must name a field, or list several different ones.")
    return fields if len(fields) > 1 else fields[0]


def read_keys(setting: Setting) -> Any:
    if setting.value == DISCOVER:
        return DISCOVER
    if not isinstance(setting.value, dict):
        keys = [
            [part.text() for part in key.items()] if isinstance(key.value, list) else key.text()
            for key in setting.items()
        ]
        with setting.blamed():
            distinct_keys(key for key in keys if isinstance(key, str))
        return keys
    if [*setting.entries()] == ["file"] and isinstance(setting["file"].value, str):
        return setting.folder / os.path.expanduser(setting["file"].text())
    return _ByField(setting.each(lambda own: [key.text() for key in own.items()]))
