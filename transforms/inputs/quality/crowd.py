"""Asks whether something is true of a crowd of privacy units, without giving one of them away.

Outsiders can see whether a step appears. So whatever stops a run, or makes it wait, is an output,
and needs what every output needs:

- Contribution bounding. A `UnitSample` weighs each unit as at most 1, however many records it has.
- Noise. A `CrowdTest` blurs the comparison of such a count with its threshold.

    sample = UnitSample.of(unit_ids(fingerprints))
    if CrowdTest(noise_key, "stop run 7").passes(sample.size - CROWD):
        ...

A *unit* is whom the job protects, such as one customer. A *crowd* is about `CROWD` of them. A
*step* is one period's published result. The noise key is the job's secret seed.
"""

import hashlib
import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastgame_beam.core.compiled import Ints, Mask, Words
from fastgame_beam.core.noise.randomness import derive

CROWD = 100  # units
SAMPLE_SIZE = 2048  # units; a share is then known to about 1%
NOISE_SCALE = 6.0  # of each of a test's two Laplace draws
FEW = 10  # So many units, or fewer, never pass for a crowd.
MAX_NOISE = float(CROWD - FEW)


def unit_ids(fingerprints: Words) -> Ints:
    """The first 64 bits of each unit's 128-bit hash, which are enough to count distinct units."""
    return fingerprints.view(np.int64)[:, 0]


def _no_units() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class UnitSample:
    """The units behind some records, with how many of each one's records are odd.

    It is a bottom-k sketch: it keeps the `limit` units with the lowest ids, which are hashes. So it
    is exact up to that many units and a uniform sample beyond, and does not depend on how the
    records were divided among workers. A unit that joins displaces at most one other, so it moves
    `size`, `odd_units`, and `odd_units - share * size` by at most 1.

    Attributes:
        ids: The units, in ascending order.
        records: How many records each has.
        odd: How many of those are odd, in whatever way the caller is counting.
    """

    ids: Ints = field(default_factory=_no_units)
    records: Ints = field(default_factory=_no_units)
    odd: Ints = field(default_factory=_no_units)

    @classmethod
    def of(cls, ids: Ints, is_odd: Mask | None = None, limit: int = SAMPLE_SIZE) -> "UnitSample":
        """The sample of some records, given the unit of each."""
        distinct, records = _lowest_distinct(ids, limit)
        odd_ids = _no_units() if is_odd is None else np.sort(ids[is_odd])
        # How often each sampled id occurs among the sorted odd ones.
        odd = np.searchsorted(odd_ids, distinct, "right") - np.searchsorted(odd_ids, distinct)
        return cls(distinct, records, odd)

    @classmethod
    def merged(cls, samples: Sequence["UnitSample"], limit: int = SAMPLE_SIZE) -> "UnitSample":
        """The sample of all the records behind some samples of the same `limit`."""
        samples = [sample for sample in samples if sample.size]
        if len(samples) <= 1:
            return samples[0] if samples else cls()
        ids, places = np.unique(np.concatenate([s.ids for s in samples]), return_inverse=True)

        def summed(counts: list[Ints]) -> Ints:
            return np.bincount(places, np.concatenate(counts))[:limit].astype(np.int64)

        records = summed([sample.records for sample in samples])
        odd = summed([sample.odd for sample in samples])
        return cls(ids[:limit].copy(), records, odd)

    @property
    def size(self) -> int:
        """How many units there are, up to the limit."""
        return len(self.ids)

    @property
    def odd_units(self) -> float:
        """How many units are odd, where each counts as the share of its own records that are."""
        return float(np.sum(self.odd / self.records))


def _lowest_distinct(ids: Ints, limit: int) -> tuple[Ints, Ints]:
    """The `limit` lowest different ids, and how often each occurs.

    Hashes are spread evenly, so it is usually enough to sort those in the lowest part of the range.
    """
    if len(ids) > 8 * limit:
        # Ids span the signed 64-bit range. About 4 * limit of them are expected below this cutoff.
        cutoff = -(2**63) + 2**64 * 4 * limit // len(ids)
        distinct, counts = np.unique(ids[ids < cutoff], return_counts=True)
        if len(distinct) >= limit:
            return distinct[:limit].copy(), counts[:limit].copy()
    distinct, counts = np.unique(ids, return_counts=True)
    return distinct[:limit].copy(), counts[:limit].copy()


class CrowdTest:
    """Compares a count of units with its threshold, under secret noise.

    This is the sparse vector technique's AboveThreshold. One Laplace draw depends only on the key
    and the `occasion`, so retries cannot average it away. The other is new at each call, so the
    input may change between retries. Take a count that one unit moves by at most 1, and ask until
    the answer lets the job move on to its next occasion. All those answers together are then
    differentially private with epsilon = 0.5: 1 / NOISE_SCALE for the first draw, and twice that
    for the second. Delta pays for the cut of the noise, and grows with the number of calls: each
    adds up to 4e-6 at MAX_NOISE, and less at a higher cut.

    Among n calls the luckiest gains about NOISE_SCALE * ln(n). Even so, calls must follow a public
    schedule. If they were made only when the input changed, a pass would reveal that it had.
    """

    def __init__(self, noise_key: bytes, occasion: str) -> None:
        """`occasion` is public, and names the question, as "stop run 7" does."""
        self._secret = derive(noise_key, f"crowd test: {occasion}")

    def passes(self, excess: float, max_noise: float = MAX_NOISE) -> bool:
        """Whether a count that is `excess` above its threshold is still above it after noise.

        A count that is `max_noise` or more below its threshold never passes.
        """
        noise = _laplace(self._secret) + _laplace(secrets.token_bytes(32))
        return excess + min(noise, max_noise) > 0


def _laplace(secret: bytes) -> float:
    """A draw of scale NOISE_SCALE. Only a comparison's result leaves, so a float is safe."""
    bits = int.from_bytes(hashlib.sha256(secret).digest())
    # The lowest bit is the sign. The other 255 are uniform in (0, 1], so -log is exponential.
    magnitude = -NOISE_SCALE * math.log(((bits >> 1) + 1) / 2**255)
    return magnitude if bits & 1 else -magnitude
