"""The keys that say how to decode a file, which an `input` and a lookup's table both have.

They are declared once, so that events and the side tables that are joined to them accept the same
options. An `Option` holds a key's parser, its JSON schema and its help text. A `Setting` is one
value of the job file, and its `refuse` raises an error that says where the value was written.
"""

import os
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from fastgame_beam.core.settings import TEXT, Option, Setting, list_schema
from fastgame_beam.transforms.inputs.formats.text.text_files import encoding_named
from fastgame_beam.transforms.inputs.values import spec
from fastgame_beam.transforms.storage import is_url

TEXTS = list_schema(TEXT)


def read_path(setting: Setting, folder: Path) -> str:
    """A URL as it stands, or a local path made absolute."""
    if not (text := setting.text()) or "\0" in text:
        setting.refuse("is not a path.")
    if text.startswith("file://"):
        return url2pathname(urlsplit(text).path)
    return text if is_url(text) else os.path.abspath(folder / os.path.expanduser(text))


def read_paths(setting: Setting, folder: Path) -> tuple[str, ...]:
    """One path or a list of them, relative to `folder`."""
    if not setting.items():
        setting.refuse("lists no path.")
    return tuple(read_path(path, folder) for path in setting.items())


def read_names(setting: Setting) -> tuple[str, ...]:
    """One field's name or a list of them."""
    if not any(names := _texts(setting)):
        setting.refuse("names no field.")
    return names


def _texts(setting: Setting) -> tuple[str, ...]:
    return tuple(text.text() for text in setting.items())


def _encoding(setting: Setting) -> str:
    return setting.checked(encoding_named)


def _delimiter(setting: Setting) -> str:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(setting.text(), setting.text())
    if delimiter != "spaces" and (len(delimiter) != 1 or delimiter in '"\r\n'):
        setting.refuse('must be one character in quotes, such as ";", or `tab` or `spaces`.')
    return delimiter


# Each is also the name of a field of `Input`.
FILE_OPTIONS = {
    "format": Option.choice(spec.FORMATS, "The files' format, if their names do not say."),
    "compression": Option.choice(spec.COMPRESSIONS, "Of text files whose names do not say."),
    "delimiter": Option(_delimiter, TEXT, "One character, tab, or spaces."),
    "quoting": Option.choice(spec.QUOTINGS, "How the cells of a CSV file are quoted."),
    "encoding": Option(_encoding, TEXT, "The encoding of CSV and JSON files."),
    "missing": Option(_texts, TEXTS, "The values that mean null, in every format."),
    "columns": Option(read_names, TEXTS, "The names of the columns of a CSV file with no header."),
    "records": Option.text("The list that holds a JSON document's records."),
}
