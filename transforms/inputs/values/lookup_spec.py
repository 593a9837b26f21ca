"""The settings of one table under `input.lookup`. `events/lookups.py` reads it and joins it.

A lookup adds fields to each event from a side table, such as a shop's region from its id, so that a
job can group or filter by something that its events do not hold.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fastgame_beam.transforms.inputs.values.spec import Input


@dataclass(frozen=True)
class Lookup:
    """A table that gives each record further fields, named `NAME.column`.

    This is pickled into the job graph, so it says where the table is and never holds a row.

    Attributes:
        name: The prefix of the fields that it gives.
        table: Where the table's files are, and how to decode them.
        key: The fields of a record that pick its row.
        table_key: The table's columns that those are compared with.
        unit: The privacy unit's field, if it is part of the key. Each row then belongs to one
            person, and the table is private. Any other table is taken as public.
        checksum: If events can be deleted, the hash that the table's files must keep. Otherwise a
            deletion could get another row than its insertion did, and never undo it.
    """

    name: str
    table: "Input"
    key: tuple[str, ...]
    table_key: tuple[str, ...]
    unit: str | None = None
    checksum: str | None = None

    def column_of(self, field: str) -> str | None:
        """The table's column that a field stands for, or None for a field from elsewhere."""
        prefix, _, column = field.partition(".")
        return column if prefix == self.name and column else None
