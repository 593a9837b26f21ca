"""`fastgame withdraw`, and the job that goes on after it."""

import json

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.cli import main
from fastgame_beam.transforms.outputs.withdrawals import read_withdrawals
from tests.support import Project

RELEASES = {
    "total": {"kind": "counts"},
    "daily": {"kind": "counts", "window": "1d"},
    "three_days": {"kind": "counts", "window": "3d"},
    "monthly": {"kind": "counts", "window": "1mo"},
    "people": {"kind": "distinct", "window": "4d"},
}


def withdraw(target, step, reason="A file came twice."):
    return main(["withdraw", str(target), f"--step={step}", f"--reason={reason}"])


@pytest.fixture
def project(tmp_path):
    steps = {"start": "2020-01-01", "every": "1d", "count": 40}
    privacy = {"rho": 1e12, "unit": {"field": "user", "allowance": 10, "per": "1d"}}
    project = Project(tmp_path, releases=RELEASES, steps=steps, privacy=privacy)
    project.add("bad", [{"step": 2, "user": f"u{user}"} for user in range(100)])
    project.run(3)
    return project


def test_the_note_names_the_later_steps_that_hold_the_bad_data(project, capsys):
    before = project.published()
    assert withdraw(project.file, 2) == 0
    said = capsys.readouterr().out
    assert "`total` is a running total" in said and "up to step 4" in said and "daily" not in said
    assert project.published().keys() - before.keys() == {"withdrawn/step-000002.json"}

    project.run()
    assert before.items() <= project.published().items()
    assert {row.step for row in Published(project.out).rows()} == {*range(1, 41)} - {2}
    (note,) = read_withdrawals(str(project.out)).values()
    assert len(project.rows()) == 40 * len(RELEASES)
    for row in project.rows():
        assert note.affects(row["release"], row["step"]) == (row["estimate"] > 50), row


def test_the_first_note_stays_and_status_lists_it(project, capsys):
    assert withdraw(project.out, 3, "first") == withdraw(project.out, 3, "second") == 0
    assert "withdrawn already" in capsys.readouterr().out
    assert read_withdrawals(str(project.out))[3].reason == "first"
    assert main(["status", str(project.file), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["withdrawn"] == [3]


def test_a_wrong_step_reason_or_folder_withdraws_nothing(project):
    assert main(["withdraw", str(project.out), "--step=1", "--step=4", "--reason=x"]) == 1
    assert withdraw(project.out, 0) == withdraw(project.out, 1, " ") == 1
    assert withdraw(project.state, 1) == 1
    assert not [*project.folder.glob("*/withdrawn")]


@pytest.mark.parametrize(
    ("text", "error"), [("{", "damaged"), ('{"format_version": 2}', "Upgrade")]
)
def test_a_note_that_cannot_be_read_is_not_passed_over(tmp_path, text, error):
    (tmp_path / "withdrawn").mkdir()
    (tmp_path / "withdrawn/step-000001.json").write_text(text)
    with pytest.raises(FastGameError, match=error):
        read_withdrawals(str(tmp_path))
