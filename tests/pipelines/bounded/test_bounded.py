import json
import logging
import shutil
import stat

import numpy as np
import pytest

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.support import START, Project, during

AXIS = {"min": 0, "max": 64, "bins": 64}
EVERY_KIND = {
    "hits": {"kind": "counts", "key": "key", "keys": ["a", "b"], "window": "3d"},
    "any": {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {"width": 1024}},
    "total": {
        "kind": "sums",
        "key": "key",
        "keys": ["a"],
        "value": {"field": "x", "min": 0, "max": 9},
    },
    "map": {
        "kind": "ranges",
        "dimensions": {"x": AXIS, "y": AXIS},
        "queries": {"q": {"x": [3, 40]}},
    },
    "pairs": {
        "kind": "join",
        "left": {"key": "key", "where": {"side": "l"}},
        "right": {"key": "key"},
        "sketch": {"width": 512},
        "refresh_every": 3,
    },
}


def hits(*steps, key="a"):
    return [{"step": step, "key": key} for step in steps]


def random_events(steps, seed):
    generator = np.random.default_rng(seed)
    return [
        {
            "step": int(generator.choice(steps)),
            "key": str(generator.choice(["a", "b", "c"])),
            "user": str(generator.integers(30)),
            "side": str(generator.choice(["l", "r"])),
            "x": float(generator.integers(64)),
            "y": float(generator.integers(64)),
        }
        for _ in range(150)
    ]


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    project.add("first", hits(1, 2, 2, 5))
    return project


@pytest.mark.slow
@pytest.mark.parametrize(
    "privacy",
    [{"rho": 0.5}, {"rho": 0.5, "mechanism": "blt", "unit": {"field": "user", "max_events": 4}}],
)
def test_pieces_publish_the_same_bytes_as_one_run(tmp_path, privacy):
    output = {"path": "out", "snapshot_every": 3}
    whole, pieces = (
        Project(tmp_path / name, releases=EVERY_KIND, privacy=privacy, output=output)
        for name in ("whole", "pieces")
    )
    for first, until in ((1, 1), (2, 4), (5, 5), (6, 8)):
        for project in (whole, pieces):
            project.add(f"from-{first}", random_events(range(first, 9), first))
        pieces.run(until)
    whole.run()
    assert len(whole.published()) == 1 + 8 + 3 * 5
    assert pieces.published() == whole.published()


def test_every_kind_matches_a_brute_force_count(tmp_path):
    project, events = Project(tmp_path, releases=EVERY_KIND), random_events([1, 2, 6], 0)
    project.add("all", events)
    project.run()
    on_a = [event for event in events if event["key"] == "a"]
    steps = range(1, 9)
    assert project.series("a", "hits") == [sum(s - 3 < e["step"] <= s for e in on_a) for s in steps]
    assert project.series("a", "any") == [sum(e["step"] <= s for e in on_a) for s in steps]
    assert project.series("a", "total")[-1] == pytest.approx(
        sum(min(e["x"], 9) for e in on_a), abs=0.01
    )
    assert project.series("q")[-1] == sum(3 <= e["x"] < 40 for e in events)
    pairs = sum(a["side"] == "l" and a["key"] == b["key"] for a in events for b in events)
    assert project.series("size")[-1] == pairs


def test_a_later_run_reads_new_files_only_and_counts_late_events_next(project, caplog):
    project.run(3)
    project.add("second", hits(1, 4) + hits(4, key=" a"))
    with caplog.at_level(logging.INFO, "fastgame_beam"):
        project.run(6)
    assert project.series("a") == [1, 3, 3, 5, 6, 6]
    assert "3 records: 0 rejected, 1 late, 0 out of range, 1 with a key that is not" in caplog.text


def test_running_a_finished_job_again_changes_no_byte(project):
    project.change(privacy={"rho": 0.1})
    project.run()
    before = project.published()
    project.add("more", hits(3))
    project.run(noise_key=None)
    assert project.published() == before


@pytest.mark.slow
def test_a_moved_project_and_a_renamed_or_deleted_file_are_not_counted_again(tmp_path):
    project = Project(tmp_path / "here")
    project.add("a", hits(1))
    project.add("b", hits(1, 1))
    project.run(1)
    shutil.move(project.folder, tmp_path / "there")
    project = Project(tmp_path / "there")
    (project.folder / "in/a.avro").unlink()
    (project.folder / "in/b.avro").rename(project.folder / "in/c.avro")
    project.run(2)
    assert project.series("a") == [3, 3]


@pytest.mark.slow
def test_new_queries_are_free_and_leave_the_first_manifest_alone(tmp_path):
    release = {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {}}
    project = Project(tmp_path, releases={"r": release})
    project.add("first", hits(1, 1, key="z"))
    project.run(2)
    before = project.published()
    project.change(releases={"r": release | {"keys": ["a", "z"]}})
    project.change(input={"path": "in", "time": "time", "expected_events": 5})
    project.run(3)
    assert project.series("z") == [2]
    assert before.items() <= project.published().items()
    assert json.loads(project.published()["manifest-000002.json"])["from_step"] == 3


@pytest.mark.slow
def test_a_file_of_queries_is_answered_across_runs(tmp_path):
    releases = {name: EVERY_KIND[name] for name in ("any", "map")}
    project = Project(tmp_path, releases=releases, queries={"path": "asked/*.jsonl"})
    project.add("all", [{"step": step, "key": "z", "x": 5.0, "y": 5.0} for step in (1, 3, 4)])
    (tmp_path / "asked").mkdir()

    def ask(name, *queries):
        (tmp_path / f"asked/{name}.jsonl").write_text("\n".join(map(json.dumps, queries)))

    corner = {"release": "map", "name": "corner", "range": {"x": [0, 8], "y": [0, 8]}}
    ask("first", {"time": START, "release": "any", "key": "z"}, corner | {"time": "2020-01-04"})
    project.run(2)
    ask("late", {"time": START, "release": "any", "key": "z"}, {"time": START, "release": "mop"})
    project.run()
    asked = [
        (r["query"], r["step"], r["estimate"]) for r in project.rows() if r["query"] not in "aq"
    ]
    assert asked == [("z", 1, 1), ("z", 3, 2), ("corner", 4, 3)]
    assert "Did you mean `map`" in (project.state / "rejects/run-000002.jsonl").read_text()


def flip_a_byte(pattern):
    def damage(project):
        file = next(project.state.glob(pattern))
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.write_bytes(data)

    return damage


def restore_an_old_state(project):
    shutil.copytree(project.state, project.folder / "backup")
    project.run(4)
    shutil.rmtree(project.state)
    shutil.move(project.folder / "backup", project.state)


def use_another_jobs_output(project):
    other = Project(project.folder / "other")
    other.add("first", hits(1))
    other.run(2, noise_key=None)
    shutil.rmtree(project.out)
    shutil.move(other.out, project.out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda p: p.add("first", hits(1, 2)), "first.avro has changed"),
        (lambda p: shutil.rmtree(p.state), "has no state for it"),
        (lambda p: shutil.rmtree(p.out), "output is missing"),
        (lambda p: next(p.state.glob("runs/*/cells-*")).unlink(), "damaged.*missing"),
        (flip_a_byte("runs/*/cells-*"), "damaged.*checksum"),
        (flip_a_byte("runs/*/held-*"), "damaged.*checksum"),
        (flip_a_byte("commit-*"), "damaged"),
        (flip_a_byte("noise-*"), "damaged.*noise key"),
        (restore_an_old_state, "old copy"),
        (use_another_jobs_output, "different jobs"),
        (lambda p: p.change(privacy={"rho": 1}), "`privacy.rho` changed"),
        (lambda p: p.change(steps={"start": START, "every": "1d", "count": 7}), "`steps.count`"),
        (lambda p: p.change(releases={"hits": EVERY_KIND["any"]}), "releases.hits"),
        (lambda p: p.change(releases={"any": EVERY_KIND["any"]}), "added with no `from_reserve`"),
    ],
)
def test_a_run_that_could_not_go_on_soundly_is_refused(project, tamper, message):
    project.run(2)
    tamper(project)
    before = project.published()
    with pytest.raises(FastGameError, match=message):
        project.run()
    assert project.published() == before


def test_a_second_run_is_locked_out(project):
    with StateFolder(str(project.state)).locked(), pytest.raises(FastGameError, match="locked"):
        project.run()


def test_bad_records_are_listed_in_the_secret_state_and_the_job_goes_on(tmp_path):
    project = Project(tmp_path, input={"path": "in", "time": "time", "sign": "sign"})
    good = {"step": 1, "key": "a", "sign": 1}
    odd = [{"key": None}, {"sign": 2}, {"time": None}, {"time": 2**63 - 1}]
    project.add("mixed", [good, *(good | change for change in odd), good | {"step": -3}])
    project.run()
    assert project.series("a") == [2] * 8
    rejects = [*map(json.loads, (project.state / "rejects/run-000001.jsonl").open())]
    assert [r["position"] for r in rejects] == [f"record {n}" for n in (2, 3, 4, 5)]
    assert rejects[0]["reason"].startswith("no key in `key`")
    assert not any(b"reject" in data for data in project.published().values())
    for path in (project.state, *project.state.rglob("*")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content", "input", "message"),
    [
        ("in/a.csv", "time,key\n", {"path": "in/*.avro"}, "in/\\*.avro"),
        ("in/a.csv", f"time,kye\n{START},a\n", {}, "kye"),
        ("in/a.csv", f"time,key\n{during(1) // 10**6},a\n", {}, "time_unit"),
        ("in/a.csv", f"time,key\n{during(1) // 10**6},a\n", {"time_unit": "ms"}, "land in 1970"),
        ("in/a.csv", "time,key\n2031-01-01,a\n", {}, "after the steps"),
        ("in/a.csv", "time,key\n" + f"{START},\n" * 100, {}, "no key in `key`"),
        ("in/a.avro", "Obj\x01\x02", {}, "a.avro"),
    ],
)
def test_a_bad_input_stops_the_run_before_anything_is_published(
    tmp_path, name, content, input, message
):
    project = Project(tmp_path, input={"path": "in", "time": "time"} | input)
    (tmp_path / "in").mkdir()
    (tmp_path / name).write_text(content)
    with pytest.raises(FastGameError, match=message):
        project.run()
    assert not project.out.exists()

    (tmp_path / name).unlink()
    project.add("good", hits(1))
    project.change(input={"path": "in", "time": "time"}, privacy={"rho": 1e11})
    project.run()
    assert project.series("a") == [1] * 8


@pytest.mark.slow
def test_an_empty_file_gives_a_notice_and_every_row(tmp_path, caplog):
    project = Project(tmp_path)
    project.add("header", [])
    (tmp_path / "in/nothing.avro").touch()
    project.run()
    assert project.series("b") == [0] * 8
    assert caplog.text.count("is empty") == 2
