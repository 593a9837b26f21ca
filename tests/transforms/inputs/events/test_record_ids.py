"""With no unit, a record's fingerprint covers all that any kind of release reads of it."""

import pytest

from fastgame_beam.core import Privacy
from fastgame_beam.transforms import PrivateReleases, Steps
from fastgame_beam.transforms.inputs.elements.user_records import batch_of
from fastgame_beam.transforms.inputs.events.extraction import Extraction
from fastgame_beam.transforms.inputs.values.spec import Input

VALUE = {"field": "x", "min": 0, "max": 9}
LISTED = {"key": "x", "keys": ["1", "2"]}


@pytest.mark.parametrize(
    ("release", "values"),
    [
        ({"kind": "counts", **LISTED}, [1, "1", 2]),
        ({"kind": "counts", "key": "x", "keys": "discover"}, ["a", "a", "a long key " * 5]),
        ({"kind": "counts", "where": {"x": {"min": 2}}}, [2, "2", 1]),
        ({"kind": "sums", "value": VALUE}, [0.0, -0.0, 0.5]),
        ({"kind": "means", "value": VALUE}, [1.5, "1.50", None]),
        ({"kind": "vector", "vector": "x", "size": 2, "max_norm": 1}, [[1, 0], [1.0, 0], [0, 1]]),
    ],
)
def test_only_an_equal_record_has_the_same_fingerprint(release, values):
    releases = {"all": {"kind": "counts"}, "it": release}
    private = PrivateReleases(releases, steps=Steps("1970-01-01", "1d", 1), privacy=Privacy(1))

    def fingerprints(column):
        size = len(column)
        batch = batch_of({"x": column, "n": [7] * size}, size, Input(id=("n",)), [0] * size)
        return Extraction(private._plan, private._feeds, batch).events.ids.tolist()

    first, equal, different = fingerprints(values)
    assert first == equal != different
    assert fingerprints(values[:1]) == [first]  # whatever else is in its batch
