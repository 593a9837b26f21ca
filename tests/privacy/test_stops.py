"""Once a job has published, only a crowd's records can stop it."""

import csv
import json
import random
import re
from types import SimpleNamespace

import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.bounded import bounded_run
from fastgame_beam.pipelines.cli import main
from fastgame_beam.transforms.inputs.quality import crowd
from tests.support import Project

TIME = "2020-01-02T12:00:00Z"
INPUT = {"path": "in", "time": "at"}
SUMS = {"kind": "sums", "key": "key", "keys": ["a"], "value": {"field": "n", "min": 0, "max": 9}}
BY_USER = {"rho": 1e12, "unit": {"field": "user", "max_events": 2}}


@pytest.fixture(autouse=True)
def seeded_blur(monkeypatch):
    monkeypatch.setattr(crowd, "secrets", SimpleNamespace(token_bytes=random.Random(0).randbytes))


def records(count, user=None, **fields):
    """Of as many units, or all of one `user`."""
    usual = {"at": TIME, "key": "a", "n": "1", "shop": "x"}
    return [usual | {"user": f"u{i}" if user is None else user} | fields for i in range(count)]


def write(project, name, rows):
    (project.folder / "in").mkdir(exist_ok=True)
    with open(project.folder / "in" / name, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def published(folder, release=SUMS, privacy=BY_USER, **input):
    """A job whose first step is out, with a sum of 1."""
    project = Project(folder, input=INPUT | input, privacy=privacy, releases={"r": release})
    write(project, "1.csv", records(1, "first", at="2020-01-01T12:00:00Z"))
    project.run(1)
    return project


def total(project):
    return round(project.series("a")[-1] - 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("odd", "good", "expected", "warning"),
    [
        (records(1, "x", n="1,000"), 300, 300, "`1,000` in `n`"),
        (records(1, "x", n="$5") + records(1, "x", n="€2"), 300, 307, r"both \$ and €"),
        (records(900, "x", at="soon"), 300, 300, "900 of 1,200 records"),
        (records(900, "x", at="01/02/2020"), 300, 300, "`01/02/2020` in `at`"),
        (records(900, "x", n="much"), 300, 300, "900 of 1,200 values of `n`"),
        (records(900, ""), 300, 300, "no usable unit"),
        (records(900, "x", at="soon"), 0, 0, "900 of 900 records"),
        (records(900, "x", n=""), 0, 0, "every record has no finite number"),
        (records(900, "x", at="1970-01-02T00:00:00Z", key="b"), 0, 0, "long before the steps"),
        (records(900, "x", at="2120-01-02T00:00:00Z"), 0, 0, "after the steps"),
    ],
)
def test_one_unit_cannot_stop_a_later_run(tmp_path, caplog, odd, good, expected, warning):
    project = published(tmp_path)
    write(project, "2.csv", odd + records(good))
    project.run(2)
    assert total(project) == expected
    assert re.search(warning, caplog.text)


def test_one_unit_cannot_stop_a_later_run_by_how_it_spells_a_key(tmp_path, caplog):
    project = published(tmp_path, SUMS | {"keys": ["a", "2.50"]})
    write(project, "2.csv", records(300, key="2.50"))
    (tmp_path / "in/2.json").write_text(json.dumps(records(900, "x", key=2.5)))
    project.run(2)
    assert round(project.series("2.50")[-1]) == 300
    assert "come as numbers" in caplog.text
    assert "holds 2.5, which is not the key 2.50" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("others", [40, 41])
def test_unreadable_values_that_pass_a_filter_do_not_count_the_others(tmp_path, others):
    project = published(tmp_path, SUMS | {"where": {"shop": "x"}})
    write(project, "2.csv", records(41, "x", n="much") + records(others) + records(99, shop="y"))
    project.run(2)
    assert total(project) == others


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "refusal"),
    [
        ([records(300, at="soon")], "300 of 300 records"),
        ([records(300, at="soon") + records(900, "heavy")], "300 of 1,200 records"),
        ([records(300, n="much"), records(1000)], "300 of 300 values"),
        ([records(300, at="soon")[i::10] for i in range(10)], "10 files have such losses"),
        ([records(300, n="1,000") + records(3000)], "`1,000` in `n`"),
        ([records(300, n="$5"), records(300, n="€5")], r"both \$ and €"),
        ([records(1000, at="1970-01-02T00:00:00Z") + records(1, "x")], "long before the steps"),
    ],
)
def test_a_crowd_stops_a_later_run(tmp_path, files, refusal):
    project = published(tmp_path)
    for number, rows in enumerate(files):
        write(project, f"2-{number}.csv", rows)
    before = project.published()
    with pytest.raises(FastGameError, match=refusal):
        project.run(2)
    assert project.published() == before


def test_a_small_loss_from_every_unit_is_no_crowd(tmp_path):
    project = published(tmp_path)
    write(project, "2.csv", records(400, at="soon") + records(400) * 9)
    project.run(2)
    assert total(project) == 800


@pytest.mark.slow
def test_with_no_unit_the_crowd_is_of_records_and_can_be_accepted(tmp_path):
    project = published(tmp_path, privacy={"rho": 1e12})
    write(project, "2.csv", records(10, "x", at="soon"))
    project.run(2)
    write(project, "3.csv", records(300, "x", at="soon") + records(5))
    with pytest.raises(FastGameError, match=r"`max_rejected: 0\.99`"):
        project.run(3)
    project.change(input=INPUT | {"max_rejected": 0.99})
    project.run(3)
    assert total(project) == 5


def test_a_stated_max_rejected_stops_a_later_run_even_at_the_default_share(tmp_path):
    project = published(tmp_path, max_rejected=0.5)
    write(project, "2.csv", records(2, "x", at="soon") + records(1))
    with pytest.raises(FastGameError, match="2 of 3 records"):
        project.run(2)


def test_a_missing_column_and_a_damaged_file_stop_a_later_run(tmp_path):
    project = published(tmp_path)
    write(project, "2.csv", [{"at": TIME, "user": "x", "key": "a"}])
    with pytest.raises(FastGameError, match="`n`"):
        project.run(2)
    (tmp_path / "in/2.csv").unlink()
    project.add("2", [{"step": 2}] * 50)
    (tmp_path / "in/2.avro").write_bytes((tmp_path / "in/2.avro").read_bytes()[:30])
    with pytest.raises(FastGameError, match=r"2\.avro"):
        project.run(2)


@pytest.mark.slow
def test_a_retry_meets_the_same_threshold_and_the_next_run_another(tmp_path, monkeypatch):
    asked = []

    def recorded(key, occasion):
        asked.append((key, occasion))
        return crowd.CrowdTest(key, occasion)

    project = published(tmp_path)
    monkeypatch.setattr(bounded_run, "CrowdTest", recorded)
    write(project, "2.csv", records(300, at="soon"))
    with pytest.raises(FastGameError):
        project.run(2, noise_key=None)
    write(project, "2.csv", records(300))
    project.run(2, noise_key=None)
    project.run(3, noise_key=None)
    assert asked[0] == asked[1] != asked[2]


def test_check_still_refuses_a_doubt_and_says_that_a_run_would_not(tmp_path, capsys):
    project = published(tmp_path)
    write(project, "2.csv", records(1, "x", n="1,000"))
    assert main(["check", str(project.file)]) == 3
    said = capsys.readouterr()
    assert "`1,000` in `n`" in said.err
    assert "stops only for a fault that touches about 100 units" in said.out


def test_a_record_that_counts_in_another_release_is_not_rejected(tmp_path, capsys):
    releases = {"r": SUMS, "hits": {"kind": "counts", "key": "key", "keys": ["a"]}}
    project = Project(tmp_path, input=INPUT, releases=releases)
    write(project, "1.csv", records(9) + records(3, n="") + records(1, key=""))
    assert main(["check", str(project.file)]) == 0
    said = capsys.readouterr().out
    assert "13 records: 1 rejected" in said
    assert "3 left out of some releases but counted in others" in said


@pytest.mark.slow
@pytest.mark.parametrize(("time", "told"), [("2020-01-01 12:00:00", True), (TIME, False)])
def test_check_and_the_first_run_say_which_zone_they_took(tmp_path, capsys, caplog, time, told):
    notice = "no zone are read in UTC. If they are in another zone, set `input.timezone`"
    project = Project(tmp_path, input=INPUT)
    write(project, "1.csv", records(1, at=time))
    project.run(1)
    assert (notice in caplog.text) == told
    caplog.clear()
    write(project, "2.csv", records(2, at=time))
    assert main(["check", str(project.file)]) == 0
    assert (notice in capsys.readouterr().out) == told
    project.run(2)
    assert notice not in caplog.text
