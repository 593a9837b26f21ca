"""Watches a Kafka topic for records that Beam's Java connector would skip in silence.

Without it, a streaming job would go on publishing totals that lack those records. A *step* is a
stretch of time whose totals are published once, after which it is "out". A `Listing` is the topic's
id and the offsets that each partition has now.

The connector never reads a partition that is added later, and it skips expired records, and those
of a topic that was made again. Its offsets cannot be seen from here. But once a step is published,
a checkpoint has every record from before that step's end, which gives offsets that are surely read.
"""

import hashlib
import json
import logging
from dataclasses import replace

from fastgame_beam.core.errors import FastGameError, InputError
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.inputs.kafka.connection import BrokerError
from fastgame_beam.transforms.inputs.kafka.offsets import ACCEPT, Bookmark, Listing
from fastgame_beam.transforms.inputs.kafka.properties import TIMEOUT_PROPERTY
from fastgame_beam.transforms.inputs.kafka.topic import Topic
from fastgame_beam.transforms.inputs.values.broker_spec import Kafka

_LOG = logging.getLogger(__name__)


class ConnectorGuard:
    """Watches the topic of the input `label`, from the process that launched the job.

    It keeps a `Bookmark` in the state folder: the topic's id, its partitions, and offsets that are
    known to be read. Each method takes `released`, the number of the last published step.
    """

    def __init__(self, job: Job, label: str, kafka: Kafka) -> None:
        self._steps = job.plan.steps
        self._kafka = replace(kafka, config=(*kafka.config, (TIMEOUT_PROPERTY, "10000")))
        self._folder = f"{job.state}/live/topic-{hashlib.sha256(label.encode()).hexdigest()[:12]}"

    def start(self, released: int, *, fresh: bool) -> bool:
        """Refuses a topic that has lost records since the job last ran, unless `fresh` is set.

        With `fresh`, the saved bookmark is ignored, and watching begins from the topic as it is.

        Returns whether the topic can be watched, which it cannot if only the cluster reaches it.
        """
        try:
            self._topic = Topic(self._kafka)
            listing = self._topic.listing()
        except (FastGameError, BrokerError) as error:
            _LOG.warning(
                "A new partition of %s, or records that expire unread, would go unnoticed: %s",
                self._kafka.topic,
                error,
            )
            return False
        self._topic.check_times()
        saved = storage.names_in(self._folder)
        self._read = Bookmark(listing.topic, listing.id).past_gaps(listing)
        if saved and not fresh:
            stored = json.loads(storage.read(f"{self._folder}/{saved[-1]}"))
            self._read = Bookmark.from_stored(stored)
            if doubt := self._check(listing):
                raise InputError(f"{doubt} {ACCEPT}")
        self._save_bookmark(listing, released)
        return True

    def update(self, released: int) -> None:
        """Checks the topic again while the job runs, and saves a new bookmark.

        It raises if the topic was replaced or has a new partition. Expired records only cause a
        warning, since a running job has most likely read them.
        """
        listing = self._topic.listing()
        if doubt := self._check(listing):
            _LOG.warning("%s Keep the topic's retention longer than a step and any lag.", doubt)
        self._save_bookmark(listing, released)

    def _check(self, listing: Listing) -> str | None:
        """Raises for a certain loss, and returns a sentence about a possible one."""
        name = listing.topic
        offsets = self._read.offsets
        if not self._read.is_of(listing):
            raise InputError(
                f"{name} is not the topic that this job began on, or was deleted and made again. "
                f"Beam's Java connector skips its records below the old offsets. {ACCEPT}"
            )
        if added := listing.extents.keys() - offsets.keys():
            raise InputError(
                f"{name} has a new partition, {min(added)}, whose records Beam's Java connector "
                f"never reads. A new job without `expansion_service` would. {ACCEPT}"
            )
        if any(extent.first > offsets[number] for number, extent in listing.extents.items()):
            return f"Records of {name} expired before their step was out, and may never be read."
        return None

    def _save_bookmark(self, listing: Listing, released: int) -> None:
        """Saves each partition's offset at the end of step `released`. All before it is read."""
        end = self._steps.end(released) if released else 0
        offsets = self._topic.offsets_at(listing, end)
        self._read = Bookmark(listing.topic, listing.id, offsets=offsets)
        # The new file is written before the older ones go, so that a crash leaves one.
        older = storage.names_in(self._folder)
        name = f"{int(older[-1]) + 1 if older else 1:012d}"
        data = json.dumps(self._read.stored()).encode()
        storage.create_once(f"{self._folder}/{name}", data, secret=True)
        for name in older:
            storage.remove(f"{self._folder}/{name}")
