"""Shows the operator one value that could not be read, with the setting that is likely to help.

A bare count of rejected records does not say what to change, and one example usually does. These
sentences quote raw records, so they are for the operator only, and must never be published.
"""

import re
import reprlib
from typing import Any

from fastgame_beam.core.keys import key_text
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.columns import Fault, Unreadable
from fastgame_beam.transforms.inputs.values.key_types import number_hint
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.inputs.values.units import is_rounded_id

# The uses of a field that need a single value. A unit is a person's id, and a sign is +1 or -1.
_SCALARS = ("time", "key", "unit", "number", "sign")


def describe_fault(fault: Fault) -> str:
    """A sentence on a record that could not be decoded: where it is, and why."""
    hint = " Check `delimiter`, `quoting` and `columns`." if "cell" in fault.reason else ""
    return f"At {fault.position}: {fault.reason.rstrip('.')}.{hint}"


def describe_value(batch: Batch, field: str, row: int, wanted: str) -> str:
    """A sentence on one unusable value: where it is, what it holds, and what may help.

    `wanted` is what the value should have been, such as "time" or "number".
    """
    value = columns.python_values(batch.stored(field)[row : row + 1])[0]
    place = batch.position(row)
    if value is None:
        return f"At {place} it is missing."
    if isinstance(value, Unreadable):
        return f"At {place}: {value.reason.rstrip('.')}."
    shown = reprlib.repr(value) if isinstance(value, dict | list) else repr(key_text(value))
    return f"At {place} it is {shown:.80}. {_hint(batch.input, field, value, wanted)}".strip()


def _hint(input: Input, field: str, value: Any, wanted: str) -> str:
    if isinstance(value, dict) and value and wanted in _SCALARS:
        part = repr(str(next(iter(value))))[1:-1]  # escaped, since a person may have chosen it
        return f"Name one of its parts, as in `{field}.{part:.40}`."
    if wanted == "unit" and is_rounded_id(value):
        return "A float has lost the last digits of so long an id. Write ids as text or integers."
    if wanted == "time":
        return _time_hint(input, field, key_text(value) or "")
    if wanted == "number":
        return number_hint(field, value) or _text_number_hint(input, value)
    return ""


def _time_hint(input: Input, field: str, text: str) -> str:
    if re.fullmatch(r"\d\d?:\d\d.{0,12}", text):
        return f"If another field has the date, name both, as in `time: [date, {field}]`."
    if input.time_unit and re.fullmatch(r"[-+.\d]+", text):
        return "Check `time_unit`."
    return "Give its pattern in `time_format`, which takes a list, as in `['%d/%m/%Y %H:%M']`."


def _text_number_hint(input: Input, value: Any) -> str:
    if not isinstance(value, str):
        return ""
    # By default Debezium, whose change envelopes these are, writes decimals in base64.
    if input.envelope and re.fullmatch(r"[A-Za-z0-9+/]+=*", value) and not len(value) % 4:
        return (
            "That may be a decimal in base64, whose scale only a schema gives: set "
            "`decimal.handling.mode=string` in the connector, or have it write schemas."
        )
    return "A number has no unit or words: check `decimal`, or list the text in `missing`."
