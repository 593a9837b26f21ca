import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.runs.state_folder import Commit, StateFolder
from fastgame_beam.transforms import storage


def test_a_commit_whose_reply_was_lost_is_told_from_another_runs(tmp_path, monkeypatch):
    def retried(path, data, create=storage.create_once, **options):
        create(path, data, **options)
        return create(path, data, **options)

    monkeypatch.setattr(storage, "create_once", retried)
    state = StateFolder(str(tmp_path))
    state.commit(ours := Commit(1, {}, {}, run="runs/ours"))
    with pytest.raises(FastGameError, match="Another run finished"):
        state.commit(Commit(1, {}, {}, run="runs/theirs"))
    assert state.latest() == ours
