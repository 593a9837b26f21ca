"""Sends dataclasses between workers as JSON, and reads them back by their type annotations.

Pickle would do this too, but reading one runs code, and these bytes pass through shared storage.
"""

import json
import types
import typing
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any, TypeVar, cast

import numpy as np

T = TypeVar("T")


def to_json(value: object) -> bytes:
    return json.dumps(_plain(value)).encode()


def from_json(kind: type[T], data: bytes) -> T:
    """The inverse of `to_json`. A field that the data lacks takes its default."""
    return cast(T, _typed(kind, json.loads(data)))


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {each.name: _plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):  # as pairs, since a key may be a dataclass
        return [[_plain(key), _plain(item)] for key, item in value.items()]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.value if isinstance(value, Enum) else value


def _typed(kind: Any, plain: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:  # only `X | None` is supported
        return None if plain is None else _typed(arguments[0], plain)
    if origin is Counter:
        return Counter({_typed(arguments[0], key): count for key, count in plain})
    if origin is dict:
        return {_typed(arguments[0], key): _typed(arguments[1], item) for key, item in plain}
    if isinstance(plain, list):  # the only other list is an array of integers
        return np.array(plain, np.int64)
    if isinstance(plain, dict):
        kinds = {each.name: each.type for each in fields(kind)}
        return kind(**{name: _typed(kinds[name], item) for name, item in plain.items()})
    return kind(plain)
