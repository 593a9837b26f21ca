"""A question that arrives while a job runs."""

import json
from typing import Any, NamedTuple

from fastgame_beam.core.packing import Format

QUERY = Format(b"qury")


class AdHocQuery(NamedTuple):
    """An ad hoc query, as its sketch has checked it.

    Attributes:
        step: the one at which it is due.
        release: the place of its release in the plan.
        name: the `query` of its answer.
    """

    step: int
    release: int
    name: str
    query: Any

    def pack(self) -> bytes:
        return QUERY.pack(json.dumps(self).encode())

    @classmethod
    def unpack(cls, data: bytes) -> "AdHocQuery":
        return cls(*json.loads(QUERY.view(data)[0].tobytes()))
