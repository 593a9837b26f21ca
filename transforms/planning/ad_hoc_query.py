"""The message for an ad hoc query: a question that arrives while a job runs, and is answered once.

It is packed as bytes because it waits in Beam state until its step (a round of publication) is due.
A release is one published statistic, and its sketch is the layout of that statistic's counters.
"""

import json
from typing import Any, NamedTuple

from fastgame_beam.core.packing import Format

QUERY = Format(b"qury")


class AdHocQuery(NamedTuple):
    """An ad hoc query, as its sketch has checked it.

    Attributes:
        step: the number of the step at whose end it is answered.
        release: the index, in `Plan.releases`, of the release that it asks.
        name: the label that its answer carries in the `query` column.
        query: what is asked, such as a key or a range, in a form that JSON can hold.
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
