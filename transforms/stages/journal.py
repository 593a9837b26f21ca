"""Keeps a large object in Beam state, at a cost that follows its changes and not its size.

Stateful stages use it for a block of cells, or for the accounts of many privacy units. The state is
a whole dump (the object as bytes) followed by dumps of changes. Workers cache the live object under
a random token that is committed with each change. After a failed bundle, a restore or a move to
another worker, the token in state finds nothing in the cache, and the journal is replayed.

Rewriting the whole object at every step would cost its full size each time. A *block of cells* is a
group of counters, and an *account* is how much one protected person has contributed so far.
"""

import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar, cast

from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.stages.key_state import KeyState

HEAD = Format(b"head")  # the sizes in bytes of the whole dump and the changes; token; secret
CACHE_BYTES = 2**31
_PIECE = 2**24  # well under the largest state value that runners take
_GROWTH = 4  # a journal is rewritten when its changes are this many times its whole dump
_SLACK = 2**16  # and this many bytes more, so that a small one is not rewritten at every step
_OFFSET_BYTES = 8
_OVERHEAD_BYTES = 4096  # of a cached object, besides its arrays


class Dumpable(Protocol):
    """An object that can write out its changes, and be rebuilt from them."""

    @property
    def nbytes(self) -> int: ...

    def dump(self, whole: bool) -> bytes: ...

    def load(self, data: bytes) -> None: ...


_T = TypeVar("_T", bound=Dumpable)


class _Cache:
    """Live objects by token, for all threads of a worker. The least recently saved go first."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[bytes, tuple[Dumpable, int]] = OrderedDict()
        self._bytes = 0

    def take(self, token: bytes) -> Dumpable | None:
        """Removes the object too, so that a retry cannot find what a failed bundle changed."""
        with self._lock:
            value, size = self._entries.pop(token, (None, 0))
            self._bytes -= size
            return value

    def put(self, token: bytes, value: Dumpable) -> None:
        size = value.nbytes + _OVERHEAD_BYTES
        with self._lock:
            self._entries[token] = value, size
            self._bytes += size
            while self._bytes > CACHE_BYTES and len(self._entries) > 1:
                _, (_, evicted_size) = self._entries.popitem(last=False)
                self._bytes -= evicted_size


_cache = _Cache()


class Journal(Generic[_T]):
    """Opens the object in a key's state, or makes an empty one by `create(secret)`.

    Attributes:
        value: the object. Changes to it last once `save` is called and the bundle commits.
        secret: random bytes that are drawn once for this key, and kept in its Beam state.
    """

    def __init__(self, state: KeyState, create: Callable[[bytes], _T]) -> None:
        self._state = state
        head = state.head.read()
        if not head:
            self._whole_bytes = 0
            self._change_bytes = 0
            self.secret = new_noise_key()
            self.value = create(self.secret)
            return
        sizes, token, secret = HEAD.view(head)
        self._whole_bytes, self._change_bytes = sizes.tolist()
        self.secret = secret.tobytes()
        cached = _cache.take(token.tobytes())
        if cached is not None:
            self.value = cast(_T, cached)
            return
        self.value = create(self.secret)
        for dump in self._dumps():
            self.value.load(dump)

    def save(self) -> None:
        """Appends what changed, or starts the journal again if it has grown too long."""
        whole = not self._whole_bytes or self._change_bytes > _GROWTH * self._whole_bytes + _SLACK
        dump = self.value.dump(whole)
        if whole:
            self._state.journal.clear()
            start = 0
            self._whole_bytes = len(dump)
            self._change_bytes = 0
        else:
            start = self._whole_bytes + self._change_bytes
            self._change_bytes += len(dump)
        # Beam does not promise a bag's order, so each piece says where it belongs.
        for at in range(0, len(dump), _PIECE):
            self._state.journal.add(_sortable(start) + _sortable(at) + dump[at : at + _PIECE])
        token = secrets.token_bytes(16)
        sizes = [self._whole_bytes, self._change_bytes]
        self._state.head.write(HEAD.pack(sizes, token, self.secret))
        counter("state_bytes_written").inc(len(dump))
        _cache.put(token, self.value)

    def _dumps(self) -> list[bytes]:
        """The stored dumps in order, each joined from its pieces."""
        pieces_by_start: dict[bytes, list[bytes]] = {}
        for piece in sorted(self._state.journal.read()):
            start = piece[:_OFFSET_BYTES]
            pieces_by_start.setdefault(start, []).append(piece[2 * _OFFSET_BYTES :])
        return [b"".join(pieces) for pieces in pieces_by_start.values()]


def _sortable(offset: int) -> bytes:
    return offset.to_bytes(_OFFSET_BYTES, "big")
