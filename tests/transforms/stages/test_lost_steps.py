"""A runner that loses a bounded pipeline's answers must not pass for one that had none."""

import pytest

from fastgame_beam.transforms import Output, PrivateCounts
from fastgame_beam.transforms.stages import assemble
from tests.privacy.faults import wrap
from tests.support import run_pipeline, stamped
from tests.transforms.twins import EXACT


@pytest.mark.parametrize("kept", [slice(0), slice(1, None), slice(-1)])
def test_it_fails_and_publishes_nothing(tmp_path, monkeypatch, kept):
    wrap(monkeypatch, assemble, "assemble", lambda original, *given: original(*given)[kept])
    counts = PrivateCounts("key", ["a"], output=Output(tmp_path / "out"), **EXACT)
    with pytest.raises(Exception, match="not all that are due"):
        run_pipeline(lambda pipeline: stamped(pipeline, [(1, {"key": "a"})]) | counts)
    assert not [*tmp_path.rglob("*.json*")]
