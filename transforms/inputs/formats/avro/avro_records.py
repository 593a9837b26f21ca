"""Decodes Avro records into columns: with arrow-avro where it can, and otherwise with fastavro.

arrow-avro is fast, but it takes or fails a whole batch, and cannot safely take every schema.
fastavro goes record by record, so that one odd or huge record does not cost the others. A field is
named by a dotted path, and its `Route` gives the stored names that lead to it. The "bare" schema
has no logical types; a type's `meaning` converts stored values, such as to dates, afterwards.
"""

import functools
import importlib.util
import io
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import PathFinder
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa
from fastavro import _read_py

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_oversize import salvage
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema, AvroType, Route
from fastgame_beam.transforms.inputs.formats.avro.avro_versions import Inherited
from fastgame_beam.transforms.inputs.formats.selection import Selection
from fastgame_beam.transforms.inputs.values.columns import Column, descend, normalised

MAGIC = b"Obj\x01"
_MAX_CELLS = 1 << 26  # words that Arrow may take for one batch
# The Python type that fastavro gives for each Avro type that can need a conversion.
_STORED_AS = {
    **dict.fromkeys(("int", "long"), int),
    **dict.fromkeys(("float", "double"), float),
    **dict.fromkeys(("bytes", "fixed"), bytes),
    **dict.fromkeys(("record", "map"), dict),
}


def missing_fields(
    schema: AvroSchema, selection: Selection, find: Callable[[str], Inherited | None]
) -> dict[str, Inherited]:
    """Decides how to read each path that the schema lacks; `find` asks its other versions.

    An optional field is read as null. A required one takes an older name or a default from another
    version of the schema, or else the file is refused.
    """
    inherited = {}
    for path in selection.paths:
        if schema.route(path) is None:
            if path not in selection.required:
                inherited[path] = Inherited()
            else:
                inherited[path] = find(path) or selection.refuse(path, schema.describe())
    return inherited


class AvroDecoder:
    """Reads some dotted paths from the records of one schema.

    `columns` is the fast decoder, and `rows` the one that takes any record. They give the same
    values. `inherited` says what to read for each path that the schema lacks.
    """

    def __init__(
        self, schema: AvroSchema, paths: Sequence[str], inherited: Mapping[str, Inherited]
    ) -> None:
        self.schema = schema
        self._bare = schema.bare()
        self._routes: dict[str, Route] = {}
        self._defaults = {}
        self._getters: list[Callable[[Any], Any]] = []
        for path in paths:
            source = inherited.get(path, Inherited(path))
            if route := schema.route(source.path) if source.path else None:
                self._routes[path] = route
                self._getters.append(_getter(route))
            else:
                self._defaults[path] = source.default
                self._getters.append(lambda _, default=source.default: default)  # type: ignore[misc]
        top_names = {route.steps[0] for route in self._routes.values()}
        projected = {
            declaration["name"]: kind
            for declaration, kind in schema.root.fields
            if declaration["name"] in top_names
        }
        self._projection = list(projected)
        # `least` is the fewest bytes of a record. An infinite width makes `columns` always decline.
        arrow_can_decode = projected and not schema.recursive and schema.root.least
        self._width = sum(map(_width, projected.values())) if arrow_can_decode else math.inf

    @functools.cached_property
    def _parsed(self) -> Any:
        return fastavro.parse_schema(self._bare)

    @functools.cached_property
    def _metadata(self) -> bytes:
        """The start of a container file for the bare schema, up to its sync marker."""
        head = io.BytesIO()
        metadata = {"avro.schema": json.dumps(self._bare)}
        fastavro.schemaless_writer(head, {"type": "map", "values": "string"}, metadata)
        return MAGIC + head.getvalue()

    def row(self, stream: io.BytesIO) -> list[Any]:
        """The values of the paths in the stream's next record."""
        # Compiled code would overflow the C stack on a deep value of a recursive type.
        reader: Any = _read_py if self.schema.recursive else fastavro
        try:
            record = reader.schemaless_reader(
                stream, self._parsed, handle_unicode_errors="surrogateescape"
            )
        except Exception as error:
            raise FastGameError(
                "does not fit its Avro schema, or is over the limit on size or nesting "
                f"({type(error).__name__})"
            ) from None
        return [get(record) for get in self._getters]

    def rows(self, data: bytes, count: int) -> Iterator[list[Any]]:
        """`row` for each of the `count` records that fill `data`. Oversize ones are salvaged."""
        # The library sees only a window on the data, which bounds the Python objects that one
        # record can become. The slack lets one window serve many records.
        limit = self.schema.record_limit
        slack = limit // 8
        window_start = at = 0
        window = io.BytesIO(data[: limit + slack])
        for _ in range(count):
            if at - window_start > slack:
                window_start = at
                window = io.BytesIO(data[at : at + limit + slack])
            try:
                row = self.row(window)
                end = window_start + window.tell()
            except FastGameError:
                row = None
            # The record failed, or is too large: walk its bytes, and decode only wanted fields.
            if row is None or end - at > limit:
                wanted = [route.steps for route in self._routes.values()]
                record, end = salvage(self.schema, wanted, data, at)
                row = [get(record) for get in self._getters]
                window.seek(end - window_start)
            at = end
            yield row
        if at != len(data):
            raise FastGameError("is followed by bytes that belong to no record")

    def columns(self, blocks: Sequence[bytes], count: int) -> dict[str, Column] | None:
        """All `count` records of the blocks at once, or None to leave them to `rows`."""
        if self._width * count > _MAX_CELLS:
            return None
        if (records := self._record_batch(blocks, count)) is None:
            return None
        columns: dict[str, Column] = {}
        for path, route in self._routes.items():
            stored = descend(records.column(route.steps[0]), route.steps[1:])
            meaning = route.ends[0].meaning if route.ends else None
            columns[path] = meaning.column(stored) if meaning else normalised(stored)
        return columns | {path: [default] * count for path, default in self._defaults.items()}

    def _record_batch(self, blocks: Sequence[bytes], count: int) -> pa.RecordBatch | None:
        """The blocks through arrow-avro, or None if it fails or they are not `count` records."""
        # It reads only container files, so the blocks become the one block of a new container. It
        # spins forever on a block with bytes after its last record. Declaring twice the records
        # makes such bytes an error or a second batch.
        head = io.BytesIO()
        sync = bytes(16)
        head.write(self._metadata + sync)
        for number in (2 * count, sum(map(len, blocks))):
            fastavro.schemaless_writer(head, "long", number)
        container = b"".join([head.getvalue(), *blocks, sync])
        reader = _arrow_reader()
        try:
            source = reader([lambda: io.BytesIO(container)], False, False)
            batches = source.batch_iter(count, self._projection)
            records = pa.record_batch(next(batches))
            return records if len(records) == count and next(batches, None) is None else None
        except BaseException as error:  # A panic in Rust is no `Exception`.
            if isinstance(error, Exception) or type(error).__name__ == "PanicException":
                return None
            raise


@functools.cache
def _arrow_reader() -> Any:
    """polars-avro's own reader. It gives Arrow, so the slow import of Polars is skipped."""
    package: Any = importlib.util.find_spec("polars_avro")
    spec: Any = PathFinder.find_spec("polars_avro._avro_rs", package.submodule_search_locations)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.AvroSource


def _width(kind: AvroType) -> float:
    """About how many words a value takes in Arrow even when null; infinite if unbounded."""
    if kind.kind == "array" or len(kind.branches) > 1:
        return math.inf
    if kind.kind == "fixed":
        return 1 + kind.declared["size"] // 8
    width = sum(map(_width, kind.parts if kind.kind != "union" else kind.branches)) or 1
    return math.inf if kind.kind == "map" and width > 1 else width


def _getter(route: Route) -> Callable[[Any], Any]:
    """A function from a decoded record to the value that a route ends in."""
    options: dict[type | None, set[Any]] = {}
    for end in route.ends:
        convert: Callable[[Any], Any] | None = None
        if end.meaning:
            convert = end.meaning.value
        elif end.kind == "float":
            convert = _single
        options.setdefault(_STORED_AS.get(end.kind), set()).add(convert)
    # A decoded value does not name its union branch. If branches of one Python type need different
    # conversions, the value is null, except that a float or double is taken as it is.
    converters = {}
    for stored, conversions in options.items():
        if len(conversions) == 1:
            converters[stored] = conversions.pop()
        elif stored is not float:
            converters[stored] = lambda _: None

    def get(value: Any) -> Any:
        for step in route.steps:
            value = value.get(step) if type(value) is dict else None
        convert = converters.get(type(value))
        return convert(value) if convert else value

    return get


def _single(value: float) -> float:
    """Rounds a 32-bit float to its shortest decimal, so 0.1 is not read as 0.10000000149.

    This matches `normalised`, which the columnar decoder uses.
    """
    return value if value.is_integer() else float(str(np.float32(value)))
