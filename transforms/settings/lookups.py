"""Reads `input.lookup`, for job files and for `PrivateReleases`, and refuses unsound uses of it.

A *lookup* joins a side table to each record. The table can change between runs. If the id of the
protected person (the *unit*) came from it, that person could get a second *account*, the tally that
limits what they add, and so exceed what the noise hides.

An input may also have *deletions*, which take back earlier records. A record's *sign* is +1 for an
insertion and -1 for a deletion.
"""

from dataclasses import replace
from pathlib import Path

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Option, Setting, mapping_schema, named_schema
from fastgame_beam.transforms.inputs.events.lookups import checksum_of
from fastgame_beam.transforms.inputs.values.lookup_spec import Lookup
from fastgame_beam.transforms.inputs.values.spec import Input
from fastgame_beam.transforms.settings.file_options import (
    FILE_OPTIONS,
    TEXTS,
    read_names,
    read_paths,
)


def lookup_option(folder: Path) -> Option:
    """Declares the key `lookup`. The tables' paths are relative to `folder`."""
    options = {
        "file": Option(
            lambda paths: read_paths(paths, folder),
            TEXTS,
            "The table: files, folders or globs.",
            required=True,
        ),
        "key": Option(read_names, TEXTS, "The record's fields that pick a row.", required=True),
        "table_key": Option(read_names, TEXTS, "Their names in the table, if those differ."),
        **FILE_OPTIONS,
    }

    def read_one(name: str, setting: Setting) -> Lookup:
        if not name or "." in name:
            setting.refuse("needs a name with no dot, since its fields are named `NAME.column`.")
        stated = setting.read(options)
        key = stated.pop("key")
        table_key = stated.pop("table_key", key)
        if len(table_key) != len(key):
            setting["table_key"].refuse("must name one column for each field of `key`.")
        return Lookup(name, Input(paths=stated.pop("file"), **stated), key, table_key)

    return Option(
        lambda setting: tuple(read_one(*entry) for entry in sorted(setting.entries().items())),
        named_schema(mapping_schema(options)),
        "By name, tables that give each record further fields.",
    )


def fitted_lookups(input: Input, unit: str | None) -> tuple[Lookup, ...]:
    """Checks an input's lookups against the job's `unit` field, and completes their settings."""
    if unit is not None and input.lookup_of(unit):
        raise FastGameError(
            f"The unit, `{unit}`, cannot come from a lookup: a change to the table would give a "
            "person a second account. Write the unit into the records."
        )
    keys = (field for lookup in input.lookups for field in lookup.key)
    for field in (*input.time_fields, input.sign, *input.id, *keys):
        if field is not None and (lookup := input.lookup_of(field)):
            raise FastGameError(
                f"`{field}` would come from the lookup `{lookup.name}`, but a time, a sign, an id "
                "and a lookup's key must be the record's own. If the record has that field, give "
                "the lookup another name."
            )
    return tuple(_fitted(lookup, input, unit) for lookup in input.lookups)


def _fitted(lookup: Lookup, input: Input, unit: str | None) -> Lookup:
    """Completes one lookup: how its key is read, and whether it is keyed by the unit.

    If the input has deletions, the table's checksum is recorded, so that a deletion gets the same
    row as its insertion did.
    """
    # The table's key is read as the record's is, or equal values might not match.
    types = dict(input.types)
    pairs = zip(lookup.key, lookup.table_key, strict=True)
    key_types = tuple((column, types[field]) for field, column in pairs if field in types)
    table = replace(lookup.table, types=key_types, decimal=input.decimal, edition=input.edition)
    lookup = replace(lookup, table=table, unit=unit if unit in lookup.key else None)
    if not input.signed:
        return lookup
    if lookup.unit is not None:
        raise FastGameError(
            f"The lookup `{lookup.name}` is keyed by the unit, so it cannot go with deletions: "
            "once a person's row changed, their deletions would miss what they had inserted. "
            "Write its fields into the records."
        )
    return replace(lookup, checksum=checksum_of(lookup))
