"""Packs: the checksummed files in which a run's workers leave named pieces for its launcher.

The launcher is the process of `fastgame run`. A piece's name starts with its kind and a slash, and
a pack holds one kind. A commit keeps these:

- `cells`: the exact counters and the noise of one block, which is a range of a release's cells.
- `units`: how much each privacy unit has contributed, for one of the shards that share the units.
- `ids`: the fingerprints of the records that one shard has counted, under `input.id`.
- `held`: events of steps that are not yet released.
- `outbox` and `rejects`: files to write once the run has committed.

These serve only to decide whether the run may commit:

- `inspection`: the tally and the evidence of one bundle of input.
- `tally`: what contribution bounding dropped in one shard.
- `census`: how many events and units one batch has in each step.
- `load`: when Debezium's snapshot came.
- `answered`: an empty mark for each step that the workers answered.
- `problem`: a reader's refusal.

Workers may be retried, and so write a piece twice. Only the packs that the run lists are read, so
nothing counts twice, and a checksum keeps damaged state from being published.
"""

import heapq
import secrets
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.packing import Format
from fastgame_beam.transforms import storage

PACK = Format(b"pack")
INDEX = "index.json"
STATE_KINDS = ("cells", "units", "ids", "held")  # the packs that the next run goes on from
Piece = tuple[str, bytes]  # a name and its data
Pack = dict[str, Any]  # as a commit stores it: `kind`, the `first` name, `file` and `crc32`


def write_pack(folder: str, pieces: list[Piece]) -> Pack:
    """Writes pieces of one kind to a new file, and returns its entry for the run's list of packs.

    The name is random, so a retry writes another file, and the first is never listed.
    """
    pieces = sorted(pieces, key=lambda piece: piece[0])
    data = PACK.pack(*(part for name, piece in pieces for part in (name.encode(), piece)))
    kind = pieces[0][0].partition("/")[0]
    file = f"{kind}-{secrets.token_hex(8)}"
    storage.create_once(f"{folder}/{file}", data, secret=True)
    return {"kind": kind, "first": pieces[0][0], "file": file, "crc32": zlib.crc32(data)}


def read_pack(pack: Pack, folder: str) -> Iterator[Piece]:
    """The pieces, with their kind taken off their names."""
    if not storage.exists(path := f"{folder}/{pack['file']}"):
        raise FastGameError(f"{path} is missing")
    if zlib.crc32(data := storage.read(path)) != pack["crc32"]:
        raise FastGameError(f"{path} does not match its checksum")
    parts = PACK.view(data)
    for name, piece in zip(parts[0::2], parts[1::2], strict=True):
        yield name.tobytes().decode().partition("/")[2], piece.tobytes()


def of_kind(packs: Iterable[Pack], *kinds: str) -> list[Pack]:
    """The packs of some kinds, in the order of their first pieces."""
    return sorted((pack for pack in packs if pack["kind"] in kinds), key=lambda pack: pack["first"])


def pieces_of(packs: Iterable[Pack], folder: str, kind: str) -> Iterator[Piece]:
    """Yields all pieces of one kind in order of name, merged from the packs that hold them.

    To save memory, a pack is read only once the pieces before its first have been yielded.
    """
    waiting: list[Piece] = []  # a heap
    for pack in of_kind(packs, kind):
        while waiting and waiting[0][0] < pack["first"].partition("/")[2]:
            yield heapq.heappop(waiting)
        for piece in read_pack(pack, folder):
            heapq.heappush(waiting, piece)
    while waiting:
        yield heapq.heappop(waiting)
