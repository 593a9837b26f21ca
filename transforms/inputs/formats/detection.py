"""Tells a file's format, from the settings, the file's name, or how the file starts.

It never depends on a record, or one person's text could change how all others are read. A file
starts with a signature, a header line or JSON's punctuation, none of which a person wrote. The
exception is CSV with the `columns` setting, which can start with a person's text, so under that
setting no file is looked into.
"""

import re

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.text.text_files import open_lines
from fastgame_beam.transforms.inputs.values.spec import FORMATS, Input
from fastgame_beam.transforms.storage import open_file

# The first bytes of formats that cannot be read, and the words that follow "FILE is".
_UNSUPPORTED = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a zip archive or a workbook. Unpack it, or save it as CSV",
    rb"ORC[\x00-\x1f]|ORC.\0": "an ORC file. Convert it to Parquet",
    rb"ARROW1\0": "an Arrow file. Convert it to Parquet",
    rb"SEQ[\x04-\x06]": "a Hadoop sequence file. Convert it to Avro",
    rb"SQLite format 3\0": "an SQLite database. Export a table as CSV",
    rb"\x89LZO": "packed with LZO. Unpack it",
}
_JSON_NAME = re.compile(r"\.(nd)?jsonl?(\.(?!csv|tsv)\w+)?$")
_TSV_NAME = re.compile(r"\.(tsv|tab)(\.\w+)?$")
# An object, a list of objects, a tombstone, or an object in a string.
# A tombstone is a bare `null`. `\x1e` is the record separator of JSON text sequences.
_JSON_START = re.compile(r'\x1e?(\{|\[\s*[{\]]|null\b|"\{\s*\\")')
_PARQUET_START = re.compile(r"PAR1[\x00-\x08\x0e-\x1f]")  # and no header such as `PAR1 receptor`
_TAR_MARK = slice(257, 262)


def format_of(path: str, input: Input) -> str:
    """One of `FORMATS`. It is `tsv` only where the delimiter must be a tab.

    The first of these decides: the `format` setting, an Avro or Parquet signature, the file's
    extension, and whether its text starts like JSON. Anything else is CSV.
    """
    if input.format:
        return input.format
    name = path.lower()
    suffix = name.rpartition(".")[2]
    if input.columns:
        if suffix in FORMATS:
            return suffix
        if _JSON_NAME.search(name):
            return "jsonl"
        return "tsv" if _TSV_NAME.search(name) else "csv"
    if binary_format := _binary_format(path):
        return binary_format
    if suffix in FORMATS:
        return "csv" if suffix == "tsv" else suffix  # Its header shows the delimiter.
    with open_lines(path, input) as lines:
        start = lines.text.read(4096).lstrip()
    _check_is_text(start, lines.codec)
    return "jsonl" if _JSON_NAME.search(name) or _JSON_START.match(start) else "csv"


def _binary_format(path: str) -> str | None:
    """`avro` or `parquet` by the first bytes, or else None. Raises for an unsupported format."""
    with open_file(path) as stream:
        head = stream.read(16)
    if head.startswith(b"Obj\x01"):
        return "avro"
    if _PARQUET_START.match(head.decode("latin-1")):
        return "parquet"
    for signature, kind in _UNSUPPORTED.items():
        if re.match(signature, head):
            raise FastGameError(f"is {kind}.")
    return None


def _check_is_text(start: str, codec: str) -> None:
    """Refuses a file whose first line, once it is decompressed, is binary."""
    if start.startswith("Obj\x01") or _PARQUET_START.match(start):
        raise FastGameError(f"must be unpacked from {codec}: its format compresses itself.")
    first_line = re.split(r"[\r\n]", start, maxsplit=1)[0]
    if "\0" not in first_line:
        return
    if start[_TAR_MARK] == "ustar":
        raise FastGameError("is a tar archive. Unpack it.")
    raise FastGameError(f"is in none of the formats {', '.join(FORMATS)}.")
