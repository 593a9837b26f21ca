"""The interface of a *target*: a file or a database table that `fastgame export` updates.

A target stores a receipt together with its rows. So an export can be repeated, or cut short,
without duplicating or losing a step, whatever the kind of target.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Protocol

import pyarrow as pa


class Target(Protocol):
    """Holds a table of figures, and a receipt: text that says which job and steps they are of.

    Attributes:
        name: what messages call it. It never has a password.
    """

    name: str

    def transaction(self) -> AbstractContextManager[None]:
        """Keeps other exports out. A write inside takes effect whole or not at all."""

    def read_receipt(self) -> str | None:
        """Returns None if there are no rows yet. Refuses a table that no export made."""

    def write(
        self, first_step: int, schema: pa.Schema, batches: Iterable[pa.Table], receipt: str
    ) -> int:
        """Replaces the rows from `first_step` on, and the receipt. Returns the new rows' number.

        Columns of `schema` that the target lacks are added, and are null in the rows that stay.
        """
