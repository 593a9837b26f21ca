"""Reads and checks the list of keys that a release (one published statistic) groups by.

The list is public, and decides which rows are published whatever the data holds. If the rows came
from the data, a rare key's mere presence would reveal the person who has it. The list's order
decides which counter each key gets, so it is kept as given.

A key's *spelling* is the one text that stands for it, so that 17 and "17" are the same key.
`Verbatim` marks text that must not be normalised in that way, such as a product code.
"""

import contextlib
import csv
import itertools
import json
import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.keys import Verbatim, key_text
from fastgame_beam.core.settings import TEXT, Option, Setting, list_schema

Key = str | tuple[str, ...] | None  # the field or fields of a key, if there is one
DISCOVER = "discover"  # in place of a list: publish the keys that enough people have
TOTAL = "total"  # the one key of a release that has no `key`
MAX_KEYS = 1_000_000


def key_fields(key: Key) -> tuple[str, ...]:
    """The fields of a key: none, one or several."""
    if key is None:
        return ()
    return key if isinstance(key, tuple) else (key,)


def joined(parts: Sequence[str]) -> str:
    """A key of several fields is a JSON array of text, so no two keys are spelt alike."""
    return json.dumps(parts, ensure_ascii=False, separators=(",", ":"))


def spelling(key: object, known: Collection[str] = ()) -> str:
    """The text that stands for a key of one field, or for a tuple or list of several.

    Text is taken as written if that gives one of the `known` spellings. So `"17.0"` finds the key
    17.0 of a field of codes, and elsewhere the key 17.
    """
    several = isinstance(key, tuple | list) and len(key) > 1
    parts: Any = key if several else [key]
    if known:
        written = [part if isinstance(part, str) else _field_spelling(part) for part in parts]
        if (text := joined(written) if several else written[0]) in known:
            # Plain text is far quicker to pickle, and a plan may list a million keys.
            return text if key_text(text) == text else Verbatim(text)
    return joined([*map(_field_spelling, parts)]) if several else _field_spelling(key)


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
    """Whether a release's `keys` asks for private partition selection, in place of a list."""
    return isinstance(keys, str) and keys == DISCOVER


def listed_for(key: Key, keys: Any) -> tuple[str, ...]:
    """Returns the spellings of the keys that a release lists, and refuses a malformed list.

    `key` names the field or fields to group by. `keys` is a list, the path of a CSV file, or a
    mapping from each field to its values, which stands for all their combinations.
    """
    if key is None:
        if discovers(keys) or len([*keys]):
            raise FastGameError("`keys` needs a `key`: the field that holds them.")
        return (TOTAL,)
    fields = key_fields(key)
    if isinstance(keys, os.PathLike):
        keys = keys_in_plain_csv(keys, fields)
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
    """Marks a job file's mapping from each field to its values.

    The mark is needed for a key of one field, where a plain dict is taken as a list of its keys.
    """


def keys_as_written(key: Key, keys: Any, text_fields: Collection[str]) -> Any:
    """Wraps the values of `text_fields` in `Verbatim`, within a result of `read_keys`.

    Refuses a key of one field that is listed twice.
    """
    fields = key_fields(key)

    def marked(field: str, value: Any) -> Any:
        return Verbatim(value) if field in text_fields and isinstance(value, str) else value

    def marked_parts(parts: Any) -> Any:
        if not isinstance(parts, list | tuple) or len(parts) != len(fields):
            return parts  # for `listed_for` to refuse
        return list(map(marked, fields, parts))

    if isinstance(keys, _ByField):
        return _ByField({field: [marked(field, v) for v in keys[field]] for field in keys})
    if not isinstance(keys, list) or not fields:
        return keys
    if len(fields) > 1:
        return list(map(marked_parts, keys))
    keys = [marked(fields[0], value) for value in keys]
    # Called only to refuse duplicates.
    distinct_keys(value for value in keys if isinstance(value, str))
    return keys


def _product(lists: Mapping[str, Any], fields: tuple[str, ...]) -> list[Any]:
    """Every combination of one value from each field's list."""
    if set(lists) != set(fields):
        raise FastGameError(f"`keys` must give a list for each of: {', '.join(fields)}.")
    each = [distinct_keys(lists[field]) for field in fields]
    if (count := math.prod(map(len, each))) > MAX_KEYS:
        raise FastGameError(
            f"That is {count:,} keys, and the limit is {MAX_KEYS:,}. Use `discover`."
        )
    return [*itertools.product(*each)] if len(fields) > 1 else [*each[0]]


def keys_in_plain_csv(path: os.PathLike[str], fields: tuple[str, ...]) -> list[Any]:
    """Reads one key from each row of a CSV file.

    If the first row names all the `fields`, it is a header, and picks their columns.
    """
    try:
        with open(path, encoding="utf-8-sig", newline="") as file:
            rows = [row for row in csv.reader(file, strict=True) if any(row)]
    except (OSError, UnicodeError, csv.Error) as error:
        raise FastGameError(
            f"Cannot read the keys in {path}: {error}. It must be UTF-8 CSV."
        ) from None
    width = len(fields)
    columns = list(range(width))
    if rows and set(fields) <= set(rows[0]):
        header = rows.pop(0)
        width = len(header)
        columns = [header.index(field) for field in fields]
    if odd := next((row for row in rows if len(row) != width), None):
        raise FastGameError(
            f"{path} has a row of {len(odd)} cells where {width} are needed: {odd!r}. Separate "
            f"cells with commas, under a header that names {', '.join(fields)}."
        )
    return [[row[c] for c in columns] if len(fields) > 1 else row[columns[0]] for row in rows]


def read_key(setting: Setting) -> Key:
    """Reads a release's `key`."""
    fields = tuple(field.text() for field in setting.items())
    if not fields or len(set(fields)) < len(fields):
        raise FastGameError("must name a field, or list several different ones.")
    return fields if len(fields) > 1 else fields[0]


def read_keys(setting: Setting) -> Any:
    """Reads a release's `keys`: `DISCOVER`, a list, a path, or a list for each field."""
    if setting.value == DISCOVER:
        return DISCOVER
    if not isinstance(setting.value, dict):
        return [
            [part.text() for part in key.items()] if isinstance(key.value, list) else key.text()
            for key in setting.items()
        ]
    if [*setting.entries()] == ["file"] and isinstance(setting["file"].value, str):
        return setting.folder / os.path.expanduser(setting["file"].text())
    return _ByField(setting.each(lambda values: [key.text() for key in values.items()]))


KEY_OPTIONS = {
    "key": Option(
        read_key,
        list_schema(TEXT),
        "The field or fields to group by. Without it there is one total.",
    ),
    "keys": Option(
        read_keys,
        {},
        "The keys to publish: a list, a list for each field, {file: PATH}, or discover.",
    ),
}
