"""Finds the metadata that is an Iceberg table: by a catalog, by its own path, or in a folder.

A commit writes a metadata file, and then asks the catalog to point to it. So a folder can hold
files of commits that failed and of tables that were dropped, and can lack those that were written
elsewhere. Only a table with no catalog, which commits by creating `vN.metadata.json`, can be told
from its folder.
"""

import functools
import gzip
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NoReturn

import pyarrow as pa
import pyarrow.parquet as pq

from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.formats.tables.locations import is_same_place
from fastgame_beam.transforms.inputs.formats.tables.table_log import import_library
from fastgame_beam.transforms.inputs.formats.tables.table_schema import field_id

_LOG = logging.getLogger(__name__)
KIND = "Iceberg"
CATALOG_SCHEME = "iceberg://"
METADATA_FILE = re.compile(r".*\.metadata\.json(\.gz)?")
_NUMBERED = re.compile(r"v?(?P<number>\d+)(-[-\w]+)?(\.gz)?\.metadata\.json(\.gz)?")
_WITHOUT_CATALOG = re.compile(r"v\d+(\.gz)?\.metadata\.json(\.gz)?")
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
# As Spark, Flink and pyiceberg name an Iceberg table's data files, and as Trino does.
_DATA_FILE = re.compile(rf"/(\d{{5}}-\d+|\d{{8}}_\d{{6}}_\w+)-{_UUID}[-\d]*\.parquet$")
_REMEDY = (
    f"Set `path` to the table in its catalog, as `{CATALOG_SCHEME}CATALOG/NAMESPACE.TABLE`, or to "
    "its current metadata file."
)
Metadata = Any  # pyiceberg's TableMetadata


class UnknownFileError(FastGameError):
    """A data file of a commit that is under way, or whose metadata went to another folder."""


def read_metadata(path: str) -> Metadata:
    library = import_library("pyiceberg.table.metadata", KIND, path)
    data = storage.read(path)
    if data.startswith(b"\x1f\x8b"):
        data = gzip.decompress(data)
    return library.TableMetadataUtil.parse_raw(data.decode())


def metadata_in_catalog(address: str) -> Metadata:
    """The current metadata of `iceberg://CATALOG/NAMESPACE.TABLE`.

    The catalog's settings come from pyiceberg's own configuration, and are used only here. So its
    secrets are in no object that reaches the job graph, the state or the output.
    """
    name, _, table = address.removeprefix(CATALOG_SCHEME).partition("/")
    if not re.fullmatch(r"[-\w]+", name) or not table:  # The address may hold a password.
        raise FastGameError(
            f"A table in a catalog is written `{CATALOG_SCHEME}CATALOG/NAMESPACE.TABLE`, where "
            "CATALOG is a name in pyiceberg's configuration."
        )
    catalogs = import_library("pyiceberg.catalog", KIND, address)
    configuration = import_library("pyiceberg.utils.config", KIND, address)
    try:
        if settings := configuration.Config().get_catalog_config(name):
            # Otherwise a SQL catalog would create its own tables in a database that lacks them.
            catalog = catalogs.load_catalog(name, **settings | {"init_catalog_tables": "false"})
            with catalog:
                return catalog.load_table(table).metadata
    except Exception as error:  # Each kind of catalog has errors of its own.
        raise FastGameError(
            f"Cannot load {address}: {type(error).__name__}. Check the table's name and the "
            "catalog's settings. The full message may hold a secret, so it is left out here: "
            f"`pyiceberg --catalog {name} describe {table}` shows it."
        ) from None
    raise FastGameError(
        f"pyiceberg knows no catalog `{name}`. Describe it in `~/.pyiceberg.yaml`, or in variables "
        f"such as PYICEBERG_CATALOG__{name.upper().replace('-', '_')}__URI."
    )


def metadata_in_folder(root: str) -> tuple[str, Metadata]:
    """The path and the content of a folder's current metadata, unless it cannot tell which that is.

    A folder whose files show one history is read by the highest number. If the table has a catalog,
    that comes with a warning, since a last commit that failed leaves no sign in the folder.
    """
    folder = f"{root}/metadata"
    names = [name for name in storage.names_in(folder) if METADATA_FILE.fullmatch(name)]
    numbers = {name: int(found["number"]) for name in names if (found := _NUMBERED.fullmatch(name))}
    if not numbers:
        _refuse(root, "has no numbered metadata file")
    highest = max(numbers, key=numbers.__getitem__)
    if len(rivals := [name for name in numbers if numbers[name] == numbers[highest]]) > 1:
        _refuse(root, f"has both {rivals[0]} and {rivals[1]}")

    metadata = read_metadata(f"{folder}/{highest}")
    elsewhere = metadata.properties.get("write.metadata.path")
    if elsewhere and not is_same_place(elsewhere, f"{metadata.location.rstrip('/')}/metadata"):
        _refuse(root, "writes its metadata to another folder")
    if _has_later_table(folder, numbers, metadata):
        _refuse(root, "shares its folder with a table that was dropped")
    if not all(map(_WITHOUT_CATALOG.fullmatch, names)) and not _is_hinted(folder, highest):
        _warn_once(
            f"The {KIND} table {root} has a catalog. Only that can tell whether {highest} is of "
            f"a failed commit, whose rows would count, or whether later commits went to another "
            f"folder, and would be missed. {_REMEDY}"
        )
    return f"{folder}/{highest}", metadata


def has_catalog(metadata_file: str) -> bool:
    """Whether a metadata file is named as those are that a catalog points to."""
    return not _WITHOUT_CATALOG.fullmatch(os.path.basename(metadata_file))


def report_unknown_file(root: str, name: str, edition: int) -> None:
    """Refuses a folder that has a data file from after its last metadata, or in edition 1 warns."""
    message = (
        f"The {KIND} table {root} holds {name}, which is newer than the metadata in its folder and "
        "unknown to it. If a commit is under way, run again once it is done. If not, later commits "
        f"may have gone to another folder, so that overwritten rows would count. {_REMEDY}"
    )
    if edition > FIRST_EDITION:
        raise UnknownFileError(message)
    _warn_once(message)


def check_plain_files(paths: Sequence[str], edition: int) -> None:
    """Refuses the data files of a table that keeps its metadata elsewhere: they look like any.

    They are known by their names, and by the field ids in the schema of the first.
    """
    first = next((path for path in paths if _DATA_FILE.search(path[-128:])), None)
    if first is None:
        return
    try:
        with storage.open_file(first) as stream:
            schema = pq.read_schema(stream)
    except (OSError, pa.ArrowException):
        return  # The file's reader will say what is wrong with it.
    if all(field_id(field) is not None for field in schema):
        problem = "keeps its metadata elsewhere, so its files may hold overwritten rows"
        if edition > FIRST_EDITION:
            _refuse(f"that wrote {first}", problem)
        _warn_once(f"The {KIND} table that wrote {first} {problem}. {_REMEDY}")


def _has_later_table(folder: str, numbers: dict[str, int], metadata: Metadata) -> bool:
    """Whether another table has written to the folder since the one that `metadata` describes.

    Such a table numbers its files from the start. So they repeat a number, or are the lowest.
    """
    history = {os.path.basename(entry.metadata_file) for entry in metadata.metadata_log}
    repeats = Counter(numbers.values())
    lowest = min(repeats)
    for name, number in numbers.items():
        if name not in history and (repeats[number] > 1 or number == lowest):
            other = read_metadata(f"{folder}/{name}")
            is_later = other.last_updated_ms > metadata.last_updated_ms
            if is_later and other.table_uuid != metadata.table_uuid:
                return True
    return False


def _is_hinted(folder: str, name: str) -> bool:
    """Whether `version-hint.text`, which a writer sets once it has committed, names a file."""
    if not storage.exists(path := f"{folder}/version-hint.text"):
        return False
    hint = storage.read(path).decode(errors="replace").strip()
    if hint.isdecimal() and (numbered := _NUMBERED.fullmatch(name)):
        return int(hint) == int(numbered["number"])
    return f"{name}.".startswith(f"{hint}.")


@functools.cache
def _warn_once(message: str) -> None:
    _LOG.warning(message)


def _refuse(table: str, problem: str) -> NoReturn:
    raise FastGameError(
        f"The {KIND} table {table} {problem}. A folder cannot tell which rows it has. {_REMEDY}"
    )
