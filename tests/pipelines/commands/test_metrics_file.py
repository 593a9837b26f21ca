"""`--metrics-file`, as Prometheus's own parser reads it."""

import stat
import threading
import time
from datetime import UTC, datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.commands import monitoring
from tests.support import Project

REVENUE = {"kind": "sums", "value": {"field": "x", "min": 0, "max": 8}}


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / 'a "quoted\\ name', releases={"rev": REVENUE})
    project.add("first", [{"step": 1, "x": 10.0}, {"step": 1, "x": 1.0}])
    return project


def scraped(path):
    """Each sample's value, by its name less the prefix and its labels after the job file's."""
    families = text_string_to_metric_families(path.read_text())
    return {
        " ".join([each.name.removeprefix("fastgame_"), *[*each.labels.values()][1:]]): each.value
        for family in families
        for each in family.samples
    }


def test_a_run_writes_its_status_and_its_losses(project, tmp_path):
    path = tmp_path / "job.prom"
    assert main(["run", str(project.file), "--until=2020-01-03", f"--metrics-file={path}"]) == 0
    wanted = {
        "exit_code": 0,
        "last_step": 2,
        "steps_behind": 6,
        "records_total": 2,
        "events_total rev clipped": 1,
        "last_run_value rev read": 11,
        "last_run_value rev clipped": 2,
        "last_run_lost_share rev clipped": 2 / 11,
    }
    assert wanted.items() <= scraped(path).items()
    families = {each.name: each for each in text_string_to_metric_families(path.read_text())}
    assert families["fastgame_events"].type == "counter"
    assert families["fastgame_last_step"].samples[0].labels == {"job_file": str(project.file)}
    assert path.read_text().startswith("# SECRET")
    assert not path.stat().st_mode & stat.S_IRWXO

    assert main(["status", str(project.file), f"--metrics-file={path}"]) == 0
    assert wanted.keys() - scraped(path).keys() == {"exit_code"}


def test_a_failure_replaces_the_last_success(project, tmp_path):
    path = tmp_path / "job.prom"
    command = ["run", str(project.file), f"--metrics-file={path}"]
    assert main([*command, "--until=2020-01-02"]) == 0
    project.change(privacy={"rho": 1})
    assert main(command) == 1
    assert (scraped(path)["exit_code"], scraped(path)["last_step"]) == (1, 1)
    project.file.write_text("{")
    assert main(command) == 1
    assert scraped(path).keys() == {"exit_code", "status_timestamp_seconds"}


@pytest.mark.parametrize("command", ["run", "status"])
@pytest.mark.parametrize("place", ["out", "out/deeper", "link", "out-state", "missing"])
def test_the_output_and_the_state_are_refused_as_its_place(project, capsys, command, place):
    (project.out / "deeper").mkdir(parents=True)
    project.state.mkdir()
    (project.folder / "link").symlink_to(project.out)
    path = project.folder / place / "job.prom"
    assert main([command, str(project.file), f"--metrics-file={path}"]) == 1
    assert "--metrics-file" in capsys.readouterr().err
    assert project.published() == {} and not path.exists()


def test_a_job_file_that_cannot_be_read_puts_nothing_in_an_output(project):
    project.run(1)
    published = project.published()
    project.file.write_text("{")
    assert main(["run", str(project.file), f"--metrics-file={project.out}/job.prom"]) == 1
    assert project.published() == published


@pytest.mark.slow
def test_following_keeps_the_file_fresh_and_whole(project, tmp_path, monkeypatch):
    monkeypatch.setattr(monitoring, "REFRESH_SECONDS", 0.02)
    start = datetime.fromtimestamp(int(time.time()), UTC).isoformat()
    project.change(steps={"start": start, "every": "1s", "count": 3})
    project.add("first", [{"time": int(time.time() * 1e6), "x": 1.0}])
    path, done, seen = tmp_path / "job.prom", threading.Event(), []

    def scrape():
        while not done.wait(0.02):
            if path.exists():
                seen.append(scraped(path))

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        assert main(["run", str(project.file), "--follow", f"--metrics-file={path}"]) == 0
    finally:
        done.set()
        scraper.join()
    steps_seen = [each["last_step"] for each in seen if "exit_code" not in each]
    assert steps_seen == sorted(steps_seen) and 0 in steps_seen
    assert scraped(path)["last_step"] == 3
    assert len({each["status_timestamp_seconds"] for each in seen}) > 3
    assert not [*tmp_path.glob(".fastgame-*")]
