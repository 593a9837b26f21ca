"""`privacy.ledger`: jobs over the same people share one total."""

import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs import ledger
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.support import Project


def job_in(folder, name, rho, total=1, **more):
    privacy = {"rho": rho, "ledger": {"path": "../ledger", "rho": total}} | more
    project = Project(folder / name, privacy=privacy)
    project.add("events", [{"step": 1, "key": "a", "user": "u"}])
    return project


def claimed(folder):
    return [claim["rho"] for claim in ledger.read_claims(str(folder / "ledger"))]


@pytest.mark.slow
def test_each_job_claims_once_and_one_too_many_publishes_nothing(tmp_path):
    first, second, third = (job_in(tmp_path, f"job{rho}", rho) for rho in (0.5, 0.6, 0.4))
    first.run(2, None)
    first.run(4, None)
    with pytest.raises(FastGameError, match=r"needs rho = 0\.6.*0\.5 left of 1"):
        second.run(2, None)
    third.run(2, None)
    first.run(6, None)
    assert not second.published()
    assert claimed(tmp_path) == [0.5, 0.4]


@pytest.mark.parametrize("released", [2, 8])
def test_a_job_that_has_begun_can_join_a_ledger(tmp_path, released):
    project = job_in(tmp_path, "job", 0.5)
    with_ledger = project.settings["privacy"]
    project.change(privacy={"rho": 0.5})
    project.run(released)
    project.change(privacy=with_ledger)
    project.run(3)
    assert claimed(tmp_path) == [0.5]


def test_of_jobs_that_start_together_only_as_many_claim_as_fit(tmp_path, monkeypatch):
    job = read_job(job_in(tmp_path, "job", 0.3).file)
    together, waited, balance = threading.Barrier(8), set(), ledger.balance

    def all_read_first(job, name, claims):
        if name not in waited:
            waited.add(name)
            together.wait()
        return balance(job, name, claims)

    def claims(name):
        with contextlib.suppress(FastGameError):
            ledger.claim(job, name)
            return True
        return False

    monkeypatch.setattr(ledger, "balance", all_read_first)
    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(claims, "abcdefgh")) == 3
    assert claimed(tmp_path) == [0.3] * 3


def test_neither_bad_input_nor_a_crash_spends_twice(tmp_path, monkeypatch):
    project = job_in(tmp_path, "job", 0.6)
    project.add("events", [{"key": "a"}])
    with pytest.raises(FastGameError, match="usable"):
        project.run(2, None)
    assert not claimed(tmp_path)
    project.add("events", [{"step": 1, "key": "a"}])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(StateFolder, "commit", lambda *_: 1 / 0)
        project.run(2, None)
    project.run(2, None)
    assert claimed(tmp_path) == [0.6]


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"total": 2}, "began with a total of rho = 1"),
        ({"unit": {"field": "user", "allowance": 1, "per": "2d", "protect": "period"}}, "add up"),
    ],
)
def test_a_job_that_reads_the_ledger_otherwise_is_refused(tmp_path, settings, error):
    job_in(tmp_path, "first", 0.1).run(1, None)
    with pytest.raises(FastGameError, match=error):
        job_in(tmp_path, "second", 0.1, **settings).run(1, None)


@pytest.mark.parametrize("zone", [{}, {"timezone": "America/New_York"}])
def test_periods_add_up_only_if_they_begin_together(tmp_path, zone):
    def claim(start):
        unit = {"field": "user", "allowance": 1, "per": "7d", "protect": "period"}
        project = job_in(tmp_path, start, 0.1, unit=unit)
        project.change(steps={"start": start, "every": "1d", "count": 14} | zone)
        ledger.claim(read_job(project.file), start)

    claim("2020-01-01")
    claim("2020-07-01")
    with pytest.raises(FastGameError, match="do not begin when"):
        claim("2020-01-03")
    assert claimed(tmp_path) == [0.1, 0.1]


def job_with_delta(folder, name, delta, limit=None):
    terms = {"path": "../ledger", "rho": 1} | ({"delta": limit} if limit else {})
    return job_in(folder, name, 0.1, delta=delta, ledger=terms)


def planned(project, capsys, *flags):
    capsys.readouterr()
    main(["plan", str(project.file), *flags])
    return " ".join(capsys.readouterr().out.split())


def test_deltas_add_up_and_the_first_limit_binds_every_job(tmp_path, capsys):
    first, second = job_with_delta(tmp_path, "a", 1e-6, 4e-6), job_with_delta(tmp_path, "b", 2e-6)
    for project in (first, second, first):
        project.run(2, None)
    manifests = [json.loads((each.out / "manifest.json").read_text()) for each in (first, second)]
    summary = json.loads(planned(first, capsys, "--json"))["ledger"]
    assert summary["delta"] == pytest.approx(3e-6)
    assert summary["epsilon"] == pytest.approx(sum(each["epsilon"] for each in manifests))

    third = job_with_delta(tmp_path, "c", 2e-6)
    assert "needs more delta than is left" in planned(third, capsys)
    with pytest.raises(FastGameError, match=r"needs delta = 2e-06.*1e-06 left of 4e-06"):
        third.run(2, None)
    assert not third.published()
    with pytest.raises(FastGameError, match="has a total of delta = 4e-06"):
        job_with_delta(tmp_path, "d", 1e-6, 1e-5).run(2, None)
    assert claimed(tmp_path) == [0.1, 0.1]


@pytest.mark.slow
def test_a_claim_of_format_1_opens_and_its_job_adds_its_delta_even_past_the_limit(tmp_path, capsys):
    old = job_with_delta(tmp_path, "old", 1e-6)
    old.run(2, None)
    path = tmp_path / "ledger" / "claim-000001.json"
    kept = ("job_id", "output", "rho", "keys_delta", "total", "period", "phase")
    stored = json.loads(path.read_text())
    path.unlink()
    path.write_text(json.dumps({"format_version": 1} | {key: stored[key] for key in kept}))

    new = job_with_delta(tmp_path, "new", 1e-6, 1.5e-6)
    new.run(2, None)
    assert "too low: the figures of 1 job are added" in planned(new, capsys)
    for until in (4, 6):
        old.run(until, None)
        new.run(until, None)
    assert claimed(tmp_path) == [0.1, 0.1, 0]
    words = planned(new, capsys)
    assert "delta = 2e-06, of at most 1.5e-06" in words
    assert "too low" not in words


def test_a_lost_claim_is_noticed(tmp_path):
    for name in "ab":
        job_in(tmp_path, name, 0.1).run(1, None)
    (tmp_path / "ledger" / "claim-000001.json").unlink()
    with pytest.raises(FastGameError, match="missing or damaged"):
        job_in(tmp_path, "c", 0.1).run(1, None)
