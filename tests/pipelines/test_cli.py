import signal
import subprocess
import sys
import time
from datetime import UTC, datetime

import pytest

from fastgame_beam.core.version import VERSION
from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.transforms.outputs.release_files import parse_rows
from tests.support import FASTGAME, ROOT, Project, write_events


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.add("first", [{"step": 1, "key": "a"}, {"step": 2}])
    return project


@pytest.mark.slow
def test_a_run_prints_progress_and_a_summary_and_nothing_of_beams(project):
    flags = ["--runner=DirectRunner", "--until", "2020-01-03"]
    done = subprocess.run([*FASTGAME, "run", project.file, *flags], capture_output=True, text=True)
    assert project.series("a") == [1, 1]
    assert "Released steps 1 to 2 of 8" in done.stdout
    assert "1 rejected" in done.stdout
    assert all(line.endswith("...") for line in done.stderr.splitlines())


def test_help_imports_neither_beam_nor_numba():
    command = [sys.executable, "-X", "importtime", *FASTGAME[1:], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "evaluate" in done.stdout
    assert "apache_beam" not in done.stderr
    assert "numba" not in done.stderr


def test_the_version_is_the_packages_and_imports_no_library():
    command = [sys.executable, "-X", "importtime", *FASTGAME[1:], "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"fastgame {VERSION}\n"
    assert not any(name in done.stderr for name in ("apache_beam", "numba", "numpy"))


def test_a_refusal_is_one_line_and_a_failure(project, capsys):
    project.change(privacy={"roh": 1})
    assert main(["run", str(project.file)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("privacy.roh: unknown key. Did you mean `rho`?")


def test_a_mistyped_option_releases_nothing(project, capsys):
    with pytest.raises(SystemExit):
        main(["run", str(project.file), "--untill", "2020-01-03"])
    assert main(["run", str(project.file), "--direct_num_wrkers=2"]) == 1
    assert "Did you mean --until" in (errors := capsys.readouterr().err)
    assert "Did you mean `--direct_num_workers`" in errors
    assert not project.out.exists()


def test_check_shows_how_records_are_read_and_writes_nothing(project, capsys):
    assert main(["check", str(project.file)]) == 0
    shown = capsys.readouterr().out
    assert "2020-01-01T12:00:00Z" in shown
    assert "1 left out of hits: no key in `key`" in shown
    assert sorted(path.name for path in project.folder.iterdir()) == ["in", "job.yaml"]


EXAMPLES = [path for path in sorted(ROOT.glob("configs/*.yaml")) if not read_job(path).live]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_runs(example, some_flights, tmp_path):
    flags = ["--input", some_flights, "--output", tmp_path / "out", "--until", "2013-02-05"]
    flags.append("--no-wait")  # for the file that `--input` replaces
    assert main(["run", str(example), *map(str, flags)]) == 0
    job = read_job(example)
    rows = parse_rows(max(tmp_path.glob("out/releases/*")).read_bytes(), job.output.format)
    standing = [(r.release.name, name) for r in job.plan.releases for name, _ in r.queries]
    assert [(row["release"], row["query"]) for row in rows] == standing
    assert {row["time"] for row in rows} == {"2013-02-05T00:00:00Z"}


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_following_releases_on_the_clock_and_waits_for_half_written_files(tmp_path, stop):
    now = int(time.time())
    start = datetime.fromtimestamp(now, UTC).isoformat()
    steps = {"start": start, "every": "500ms", "count": 10**6, "allowed_lateness": "1s"}
    project = Project(tmp_path, steps=steps, input={"path": "in", "time": "time"})
    inbox, line = tmp_path / "in", f'{{"time": "{start}", "key": "a"}}\n'
    write_events(tmp_path / "whole", [{"time": now * 10**6, "key": "a"}] * 5000)
    data = (tmp_path / "whole").read_bytes()
    first_block = data.index(data[-16:], data.index(data[-16:]) + 1) + 16
    inbox.mkdir()

    def after_more_steps():
        wanted = 2 * (time.time() - now) + 1
        wait_for(lambda: len(project.series("a")) > wanted, process)
        return project.series("a")[-1]

    process = subprocess.Popen([*FASTGAME, "run", project.file, "--follow"])
    try:
        assert after_more_steps() == 0
        with (inbox / "open.avro").open("wb", buffering=0) as still_open:
            still_open.write(data[:first_block])
            assert after_more_steps() == 0
            still_open.write(data[first_block:])
        (inbox / "cut.avro").write_bytes(data[:-50])
        (inbox / "cut.jsonl").write_text(line + line[:-9])
        (inbox / "cut.avro").write_bytes(data)
        (inbox / "cut.jsonl").write_text(line + line)
        wait_for(lambda: project.series("a")[-1] == 10_002, process)
        process.send_signal(stop)
        assert process.wait(120) == 0
    finally:
        process.kill()
    for step, file in enumerate(sorted(project.out.glob("releases/*")), 1):
        assert file.name == f"step-{step:06d}.jsonl"
        assert file.stat().st_mtime > now + step / 2 + 1 - 0.02  # file times are coarse
