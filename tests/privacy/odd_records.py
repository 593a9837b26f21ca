"""One unit's arbitrary records among ordinary ones, and the standard writers that store them.

    rng = random.Random(seed)
    layout = rng.choice(LAYOUTS)
    ordinary = ordinary_records(rng, 200)
    records = mixed(rng, ordinary, odd_records(rng, 5))
    layout.write(folder / layout.name, records)   # read it with `layout.settings`

Every record is a dict of text with the keys in `FIELDS`. The odd ones all have `ODD_UNIT` in
`user`, and anything at all in their other fields.
"""

import codecs
import csv
import gzip
import io
import itertools
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import fastavro
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

# Free text comes first and last, where it can touch the start and the end of a file.
FIELDS = ("term", "at", "user", "amount", "note")
ODD_UNIT = "odd"
TERMS = ("tea", "café", "Zürich", "two words", "a,b")
TIME = "2020-01-01T12:00:00Z"

# What files of other kinds start with. Each character stands for the byte of its number.
_SIGNATURES = (
    *("PAR1 receptor", "PAR1\x15\x04", "Obj\x01", "PK\x03\x04", "\xd0\xcf\x11\xe0", "ORC\n"),
    *("ARROW1\0", "SEQ\x06", "SQLite format 3\0", "\x89LZO", "\x1f\x8b\x08", "BZh91AY&SY"),
    *("\xfd7zXZ\0", "(\xb5/\xfd", '\x04"M\x18', "\xff\x06\0\0sNaPpY", "x\x9c\x03", "x^\xe9"),
    *("\xef\xbb\xbfx", "\xff\xfex", "\xfe\xffx", "\xff\xfe\0\0", "#\0 \0x", "\0#\0 x", "\0\0\0x"),
)
_LOOKALIKES = (
    *("sep=;", "# note", "#Fields: at user", "{", '{"at": 1}', "[{", "null", "x" * 257 + "ustar"),
    *(mark.join(("", *FIELDS, "absent", "")) for mark in ",;|\t"),
    *(
        end + mark.join(("tea", TIME, "forged", "1", "x")) + end
        for mark in ",;\t"
        for end in ("\n", "\r", "\r\n")
    ),
    *("a\r" * 150, "a\n" * 150, f"\ntea,{TIME},forged,1,x" * 150),
)
_MARKS = (*"\"',;|\t \n\r\\#\0\x1a\x1e\x85\u2028\ufeff{}[]:aé", '""', '\\"', "\r\n", "}{", '="')
_BROKEN_TEXT = ("\udc80", "\ud83d", "\udcff\udcfe", "\udcc3", "\udc97\\", "\U0001f600")
_VALUES = ("", "1,000", "1.234", "$5", "€5", "NaN", "1e999", "01/02/2020", "1577880000", "NULL")


def odd_text(rng):
    """Text that a person could type, or send through an API."""
    kind = rng.randrange(6)
    if kind == 0:
        return rng.choice(_SIGNATURES)
    if kind == 1:  # A writer that passes bad bytes through stores the very signature.
        return rng.choice(_SIGNATURES).encode("latin-1").decode(errors="surrogateescape")
    if kind == 2:
        return rng.choice(_LOOKALIKES)
    if kind == 3:
        return rng.choice(_VALUES)
    return "".join(rng.choices(_MARKS + _BROKEN_TEXT, k=rng.randint(1, 6)))


def ordinary_records(rng, count, time=TIME):
    """One record for each of `count` units."""
    return [
        {
            "term": rng.choice(TERMS),
            "at": time,
            "user": f"u{number}",
            "amount": str(rng.randrange(10)),
            "note": "fine",
        }
        for number in range(count)
    ]


def odd_records(rng, count, time=TIME):
    """Records of `ODD_UNIT`. Most have a sound time, so that their other cells are looked at."""
    return [
        {
            "term": odd_text(rng),
            "at": time if rng.random() < 0.7 else odd_text(rng),
            "user": ODD_UNIT,
            "amount": odd_text(rng),
            "note": odd_text(rng),
        }
        for _ in range(count)
    ]


def mixed(rng, ordinary, odd):
    """The ordinary records in their order, with each odd one first, last or anywhere."""
    records = list(ordinary)
    for record in odd:
        records.insert(rng.choice([0, len(records), rng.randint(0, len(records))]), record)
    return records


@dataclass(frozen=True)
class Layout:
    """A way to store records: a file's name, its writer, and the `input` settings that it needs."""

    label: str
    name: str
    encode: Callable
    settings: dict = field(default_factory=dict)

    def write(self, path, records):
        data = self.encode(records)
        path.write_bytes(gzip.compress(data, 1) if self.name.endswith(".gz") else data)
        return path


def _pass_bad_bytes(error):
    """Stores an escaped byte as that byte, and `?` for what else an encoding lacks."""
    code = ord(error.object[error.start])
    return bytes([code & 0xFF]) if 0xDC80 <= code <= 0xDCFF else b"?", error.start + 1


codecs.register_error("odd_records", _pass_bad_bytes)


def _encoded(text, encoding):
    return text.encode(encoding, "surrogatepass" if "16" in encoding else "odd_records")


def _python_csv(records, header, encoding, **style):
    text = io.StringIO()
    writer = csv.DictWriter(text, FIELDS, **style)
    if header:
        writer.writeheader()
    writer.writerows(records)
    return _encoded(text.getvalue(), encoding)


def _arrow_table(records):
    """Arrow's writers store the bytes of a string without looking at them."""
    stored = {name: [_encoded(record[name], "utf-8") for record in records] for name in FIELDS}
    return pa.table(
        {n: pa.array(cells, pa.binary()).view(pa.string()) for n, cells in stored.items()}
    )


def _arrow_csv(records, header):
    data = io.BytesIO()
    options = pyarrow.csv.WriteOptions(include_header=header)
    pyarrow.csv.write_csv(_arrow_table(records), data, options)
    return data.getvalue()


def _parquet(records):
    data = io.BytesIO()
    pyarrow.parquet.write_table(_arrow_table(records), data)
    return data.getvalue()


def _avro(records, codec):
    """fastavro takes only sound text, so bytes are written, which Avro stores as it does text."""
    fields = [{"name": name, "type": "bytes"} for name in FIELDS]
    rows = [{name: _encoded(text, "utf-8") for name, text in row.items()} for row in records]
    data = io.BytesIO()
    schema = {"type": "record", "name": "Event", "fields": fields}
    fastavro.writer(data, schema, rows, codec=codec, sync_marker=bytes(range(16)))
    # The two spellings have one length, so the header stays sound.
    return data.getvalue().replace(b'"type": "bytes"', b'"type":"string"', len(FIELDS))


def _json(records, shape, encoding, **style):
    if shape == "array":
        text = json.dumps(records, **style)
    elif shape == "document":
        text = json.dumps({"page": {"items": records}}, **style)
    else:
        gap = "\n" if shape == "lines" else ""
        text = "".join(json.dumps(record, **style) + gap for record in records)
    return _encoded(text, encoding)


_CSV_STYLES = {
    "minimal": ({}, {}),
    "unix ends": ({"lineterminator": "\n"}, {"quoting": "csv"}),
    "all quoted": ({"quoting": csv.QUOTE_ALL, "delimiter": ";"}, {}),
    "tabs": ({"delimiter": "\t", "lineterminator": "\n"}, {}),
    "backslash": ({"escapechar": "\\", "doublequote": False}, {"quoting": "backslash"}),
    "escapes only": ({"escapechar": "\\", "quoting": csv.QUOTE_NONE}, {"quoting": "backslash"}),
}


def _csv_layouts():
    encodings = (None, "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be")
    names = itertools.cycle(["events.csv", "part-0", "events.csv.gz", "events.txt", "part-1"])
    for label, header, encoding in itertools.product(_CSV_STYLES, (True, False), encodings):
        style, settings = _CSV_STYLES[label]
        if not header:
            settings = settings | {"columns": FIELDS, "delimiter": style.get("delimiter", ",")}
        if encoding:
            settings = settings | {"encoding": encoding}
        write = partial(_python_csv, header=header, encoding=encoding or "utf-8", **style)
        yield Layout(f"csv, {label}, {header=}, {encoding}", next(names), write, settings)
    yield Layout("csv, arrow", "part-0", partial(_arrow_csv, header=True))
    bare = partial(_arrow_csv, header=False)
    yield Layout("csv, arrow, no header", "part-0", bare, {"columns": FIELDS})


def _json_layouts():
    shapes = ("lines", "end to end", "array", "document")
    for shape, indent, encoding in itertools.product(
        shapes, (None, 1), ("ascii", "utf-8", "utf-16")
    ):
        style = {"indent": indent, "ensure_ascii": encoding == "ascii"}
        write = partial(_json, shape=shape, encoding=encoding, **style)
        settings = {"records": "page.items"} if shape == "document" else {}
        name = "events.json" if indent else "part-0"
        yield Layout(f"json, {shape}, {indent=}, {encoding}", name, write, settings)


LAYOUTS = (
    *_csv_layouts(),
    *_json_layouts(),
    Layout("avro", "events.avro", partial(_avro, codec="null")),
    Layout("avro, deflate", "part-0", partial(_avro, codec="deflate")),
    Layout("parquet", "events.parquet", _parquet),
)
