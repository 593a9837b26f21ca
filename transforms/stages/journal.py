"""Keeps a large object in Beam state, at a cost that follows its changes and not its size.

The state is a whole dump followed by dumps of changes. Workers cache the live object under a
random token that is committed with each change. After a failed bundle, a restore or a move to
another worker, the token in state finds nothing in the cache, and the journal is replayed.
"""

import secrets
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.packing import Format
from fastgame_beam.transforms.metrics import counter
from fastgame_beam.transforms.stages.key_state import KeyState

HEAD = Format(b"head")
CACHE_BYTES = 2**31
_PIECE = 2**24  # well under the largest state value that runners take
_GROWTH = 4  # a journal is rewritten when its changes are this many times its whole dump
_SLACK = 2**16


class Dumpable(Protocol):
    @property
    def nbytes(self) -> int: ...

    def dump(self, whole: bool) -> bytes: ...

    def load(self, data: bytes) -> None: ...


_T = TypeVar("_T", bound=Dumpable)


class _Cache:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[bytes, tuple[Dumpable, int]] = OrderedDict()
        self._bytes = 0

    def take(self, token: bytes) -> Dumpable | None:
        with self._lock:
            value, size = self._entries.pop(token, (None, 0))
            self._bytes -= size
            return value

    def put(self, token: bytes, value: Dumpable) -> None:
        size = value.nbytes + 4096
        with self._lock:
            self._entries[token] = value, size
            self._bytes += size
            while self._bytes > CACHE_BYTES and len(self._entries) > 1:
                self._bytes -= self._entries.popitem(last=False)[1][1]


_cache = _Cache()


class Journal(Generic[_T]):
    """Opens a key's object. `create` gets a secret that is drawn once and kept in Beam state."""

    def __init__(self, state: KeyState, create: Callable[[bytes], _T]) -> None:
        self._state = state
        self._whole = self._changes = 0
        if head := state.head.read():
            sizes, token, secret = HEAD.view(head)
            (self._whole, self._changes), self._secret = sizes.tolist(), secret.tobytes()
            if (cached := _cache.take(token.tobytes())) is not None:
                self.value: _T = cached  # type: ignore[assignment]
                return
        else:
            self._secret = new_noise_key()
        self.value = create(self._secret)
        if head:
            for dump in self._dumps():
                self.value.load(dump)

    def save(self) -> None:
        """Writes what changed."""
        whole = not self._whole or self._changes > _GROWTH * self._whole + _SLACK
        dump = self.value.dump(whole)
        if whole:
            self._state.journal.clear()
            self._whole, self._changes = len(dump), 0
        else:
            self._changes += len(dump)
        # Beam does not promise a bag's order, so each piece says where it belongs.
        start = self._whole + self._changes - len(dump)
        for at in range(0, len(dump), _PIECE):
            self._state.journal.add(_place(start) + _place(at) + dump[at : at + _PIECE])
        token = secrets.token_bytes(16)
        self._state.head.write(HEAD.pack([self._whole, self._changes], token, self._secret))
        counter("state_bytes_written").inc(len(dump))
        _cache.put(token, self.value)

    def _dumps(self) -> list[bytes]:
        dumps: dict[bytes, list[bytes]] = {}
        for piece in sorted(self._state.journal.read()):
            dumps.setdefault(piece[:8], []).append(piece[16:])
        return [b"".join(pieces) for pieces in dumps.values()]


def _place(offset: int) -> bytes:
    return offset.to_bytes(8, "big")
