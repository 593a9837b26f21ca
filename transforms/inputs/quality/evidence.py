"""What workers note about the records that they read, so that the launcher can judge the input.

A wrong setting can spoil most of an input, and should stop the run. But a stop that one person's
records could cause would reveal them. So faults are also counted by privacy unit (the person whom
the job protects), and each unit weighs at most 1.

Every check has the same form: among the records of some `Subject`, some are odd and the rest sound.
An `Observation` counts both, by record and by privacy unit. Evidence decides only whether a whole
run stops, never how a record is read. It is secret.

A feed is the part of an input that goes into one release, or into one side of a join. A crowd is
about 100 units, the fewest whose records may stop a job that has published (`stop_rule.py`).
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from fastgame_beam.core.compiled import Mask
from fastgame_beam.transforms.inputs.quality.crowd import CROWD, UnitSample, unit_ids
from fastgame_beam.transforms.inputs.values.batch import Batch


class Check(Enum):
    """What makes a record odd."""

    RECORD = "record"  # It is malformed, or has no time, sign or unit.
    VALUE = "value"  # It has a value that a feed cannot read.
    NULL = "null"  # It lacks a value that a feed needs.
    FILTERED_FIELD = "filtered field"  # It has no value for a `where` to compare.
    AMBIGUOUS = "ambiguous"  # It has a value that can be read in two ways.
    CURRENCY = "currency"  # It has an amount with the sign in `Subject.variant`.
    LONG_AGO = "long ago"  # It lies over a year before the first step.
    KEY_FORM = "key form"  # Its key is a number, in the form in `Subject.variant`.
    NEAR_MISS = "near miss"  # Its key misses a wanted one by its spelling alone.


@dataclass(frozen=True)
class Subject:
    """A check, and the records that it is made on. Parts that do not narrow those are empty."""

    check: Check
    file: str = ""
    field: str = ""
    feed: str = ""
    variant: str = ""


@dataclass(frozen=True)
class Observation:
    """How many of a subject's records are odd.

    Attributes:
        odd: The number of odd records.
        sound: The number of others.
        units: The same by unit, or None if the job has no unit. A record whose unit cannot be read
            has no weight here, since one person could have written any number of those.
        causes: The number of odd records for each cause, as it is put to the operator.
        examples: For each cause, a sentence on its first record.
    """

    odd: int = 0
    sound: int = 0
    units: UnitSample | None = None
    causes: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    @classmethod
    def merged(cls, parts: Sequence["Observation"]) -> "Observation":
        """Adds up observations of one subject. Each cause keeps its earliest example."""
        if len(parts) == 1:
            return parts[0]
        causes: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for part in parts:
            causes.update(part.causes)
            examples = part.examples | examples
        samples = [part.units for part in parts if part.units is not None]
        return cls(
            sum(part.odd for part in parts),
            sum(part.sound for part in parts),
            UnitSample.merged(samples) if samples else None,
            causes,
            examples,
        )

    @property
    def total(self) -> int:
        return self.odd + self.sound

    @property
    def odd_units(self) -> float:
        """How many units are odd, each by the fraction of its records. With no unit, `odd`."""
        return self.odd if self.units is None else self.units.odd_units

    @property
    def main_cause(self) -> str:
        return self.causes.most_common(1)[0][0]

    def excess(self, share: float = 0) -> float:
        """By how many the odd units exceed both a crowd and a share of all the subject's units.

        `share` is a fraction from 0 to 1. The result is negative if there are too few odd units.
        """
        all_units = self.total if self.units is None else self.units.size
        return self.odd_units - max(CROWD, share * all_units)


@dataclass(frozen=True)
class Evidence:
    """The observations of some batches of one input.

    Attributes:
        doubt: A sentence on the first record that calls for a setting, or nothing.
        zone_notice: Which zone was taken for times that name none, or nothing.
    """

    observations: dict[Subject, Observation] = field(default_factory=dict)
    doubt: str = ""
    zone_notice: str = ""

    @classmethod
    def merged(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Adds up the evidence of several batches. Examples come from the earliest that has one."""
        by_subject: defaultdict[Subject, list[Observation]] = defaultdict(list)
        for part in parts:
            for subject, observation in part.observations.items():
                by_subject[subject].append(observation)
        return cls(
            {subject: Observation.merged(each) for subject, each in by_subject.items()},
            _first(part.doubt for part in parts),
            _first(part.zone_notice for part in parts),
        )

    def of(self, check: Check) -> dict[Subject, Observation]:
        return {
            subject: seen for subject, seen in self.observations.items() if subject.check is check
        }


def _first(texts: Iterable[str]) -> str:
    return next(filter(None, texts), "")


class Observer:
    """Gathers the observations of one batch. `unit` is the field that names the privacy unit."""

    def __init__(self, batch: Batch, unit: str | None) -> None:
        self.batch = batch
        self.has_unit = np.ones(len(batch), bool)
        self._ids = None
        if unit is not None:
            fingerprints, self.has_unit = batch.units(unit)
            self._ids = unit_ids(fingerprints)
        self._parts: defaultdict[Subject, list[Observation]] = defaultdict(list)
        self._sound_samples: dict[bytes, UnitSample] = {}

    def note_sound(self, subject: Subject, rows: Mask) -> None:
        if count := int(np.count_nonzero(rows)):
            self._parts[subject].append(Observation(sound=count, units=self._sound_sample(rows)))

    def note_odd(self, subject: Subject, rows: Mask, cause: str = "", example: str = "") -> None:
        if not (count := int(np.count_nonzero(rows))):
            return
        sample = None
        if self._ids is not None:
            ids = self._ids[rows & self.has_unit]
            sample = UnitSample.of(ids, np.ones(len(ids), bool))
        self._parts[subject].append(
            Observation(count, 0, sample, Counter({cause: count}), {cause: example})
        )

    def note_malformed(self, subject: Subject, count: int, cause: str, example: str) -> None:
        """Notes records that gave no row, and so have no unit."""
        sample = None if self._ids is None else UnitSample()
        self._parts[subject].append(
            Observation(count, 0, sample, Counter({cause: count}), {cause: example})
        )

    def observations(self) -> dict[Subject, Observation]:
        return {subject: Observation.merged(parts) for subject, parts in self._parts.items()}

    def _sound_sample(self, rows: Mask) -> UnitSample | None:
        """The sample of the units in some sound rows, or None if the job has no unit.

        It is cached, since most subjects have the same sound rows, and each sample costs a sort.
        """
        if self._ids is None:
            return None
        key = np.packbits(rows).tobytes()
        if key not in self._sound_samples:
            self._sound_samples[key] = UnitSample.of(self._ids[rows & self.has_unit])
        return self._sound_samples[key]
