"""Keeps a bounded run's large messages in local files, so that a grouping sees only their places.

Beam's embedded engine holds all that is grouped in memory, in about five copies. With only their
places grouped, a stage needs room for one key's messages at a time.

A *place* is a small message that says where the real one is: a file's path, an offset and a length.
"""

import os
import tempfile
from collections.abc import Iterator

import apache_beam as beam

from fastgame_beam.core.packing import Format
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.stages.key_state import Message

PLACE = Format(b"spil")  # a message's offset and length, and the path of its file
IN_MEMORY = 2**22  # bytes that a bundle passes on as they are, so a small run writes no file


class Spill(beam.DoFn):
    """Replaces each message by its place in a file, which `restored` reads back.

    The files hold exact events, so `folder` must be as secret as the state.
    """

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def start_bundle(self) -> None:
        self._room = IN_MEMORY
        self._path = ""

    def process(self, element: Message) -> Iterator[Message]:
        key, message = element
        self._room -= len(message)
        if self._room >= 0:
            yield element
            return
        if not self._path:
            storage.make_folder(self._folder, secret=True)
            descriptor, self._path = tempfile.mkstemp(dir=self._folder)
            os.close(descriptor)
        with open(self._path, "ab") as file:
            place = PLACE.pack([file.tell(), len(message)], os.fsencode(self._path))
            file.write(message)
        yield key, place


def restored(message: bytes) -> bytes:
    """The message that a place stands for. Any other is given back as it is."""
    if not PLACE.matches(message):
        return message
    numbers, path = PLACE.view(message)
    start, length = numbers.tolist()
    with open(path.tobytes(), "rb") as file:
        file.seek(start)
        return file.read(length)
