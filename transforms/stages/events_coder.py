"""Lets events pass between fused stages as they are. Packing them costs as much as making them.

`Events` is a batch of events held as arrays. Beam calls a coder only where data leaves a fused
stage, so with this one registered, a batch is turned into bytes only when it has to travel.
"""

import apache_beam as beam

from fastgame_beam.core.events import Events


class EventsCoder(beam.coders.Coder):
    """Packs events only where a runner has to send them. Beam would otherwise pickle them."""

    def encode(self, value: Events) -> bytes:
        return value.pack()

    def decode(self, encoded: bytes) -> Events:
        return Events.unpack(encoded)


beam.coders.registry.register_coder(Events, EventsCoder)


def unpacked(events: Events | bytes) -> Events:
    """A run on files passes `Events`, and a composite or a stream their bytes."""
    return Events.unpack(events) if isinstance(events, bytes) else events
