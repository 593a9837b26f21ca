"""Lets events pass between fused stages as they are. Packing them costs as much as making them."""

import apache_beam as beam

from fastgame_beam.core.events import Events


class EventsCoder(beam.coders.Coder):
    def encode(self, value: Events) -> bytes:
        return value.pack()

    def decode(self, encoded: bytes) -> Events:
        return Events.unpack(encoded)

    def estimate_size(self, value: Events) -> int:
        """For a runner's statistics, which would otherwise pack them."""
        return value.time.nbytes + sum(rows.nbytes for rows in value.updates)


beam.coders.registry.register_coder(Events, EventsCoder)


def unpacked(events: Events | bytes) -> Events:
    return Events.unpack(events) if isinstance(events, bytes) else events
