import itertools
import json
import subprocess
import sys

import numpy as np
import pytest

from fastgame_beam.pipelines.cli import main
from fastgame_beam.pipelines.commands import evaluate as command
from tests.support import START, Project

SIGNED = {"path": "in/*.avro", "time": "time", "sign": "sign"}
TENTHS = {"x": {"min": -1, "max": 1, "bins": 20}}
EVERY_KIND = {
    "hits": {"kind": "counts", "key": "key", "keys": ["b", "a", "never"]},
    "any": {"kind": "counts", "key": "key", "keys": ["a"], "sketch": {"width": 1024}},
    "spent": {"kind": "sums", "key": "key", "keys": ["a"], "value": dict(field="y", min=0, max=9)},
    "places": {"kind": "ranges", "dimensions": TENTHS, "queries": {"high": {"x": [0.3, 1]}}},
    "pairs": {
        "kind": "join",
        "left": {"key": "key", "where": {"side": "l"}},
        "right": {"key": "key", "where": {"side": "r"}},
        "sketch": {"width": 1024},
    },
}


def events(count=400, steps=8):
    random = np.random.default_rng(0)
    return [
        {
            "step": int(random.integers(steps + 1)),
            "key": "abc"[random.integers(3)],
            "user": f"u{random.integers(20)}",
            "side": "lr"[random.integers(2)],
            "x": int(random.integers(-12, 12)) / 10,
            "y": float(random.integers(10)),
            "sign": -1 if random.random() < 0.2 else 1,
        }
        for _ in range(count)
    ]


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path, input=SIGNED, releases=EVERY_KIND)
    project.add("a", events())
    return project


@pytest.fixture
def evaluate(project, capsys, monkeypatch):
    keys = (number.to_bytes(32, "little") for number in itertools.count())
    monkeypatch.setattr(command, "new_noise_key", keys.__next__)

    def summary(runs=2):
        capsys.readouterr()
        assert main(["evaluate", str(project.file), "--json", "--runs", str(runs)]) == 0
        return json.loads(capsys.readouterr().out)["releases"]

    return summary


@pytest.mark.parametrize("window", [None, 7])
def test_without_noise_every_kind_is_exact(project, evaluate, window):
    extra = {"window": f"{window}d"} if window else {}
    project.change(
        steps={"start": START, "every": "1d", "count": 100},
        releases={name: release | extra for name, release in EVERY_KIND.items()},
    )
    project.add("a", written := events(2000, steps=100))
    counted = [e for e in written if not window or e["step"] > 100 - window]

    def total(**fields):
        return sum(e["sign"] for e in counted if fields.items() <= e.items())

    releases = evaluate()
    assert all(release["total"]["rmse"] < 1e-3 for release in releases.values())
    assert {name: next(iter(r["queries"].values()))["exact"] for name, r in releases.items()} == {
        "hits": total(key="b"),
        "any": total(key="a"),
        "spent": sum(y * total(key="a", y=y) for y in range(10)),
        "places": sum(total(x=x / 10) for x in range(3, 10)),
        "pairs": sum(total(key=key, side="l") * total(key=key, side="r") for key in "abc"),
    }


@pytest.mark.parametrize(("before_start", "total"), [("count", 6), ("ignore", 1)])
def test_events_before_the_start_count_as_in_a_run(project, evaluate, before_start, total):
    project.change(
        steps={"start": START, "every": "1d", "count": 8, "before_start": before_start},
        releases={"total": EVERY_KIND["any"], "recent": EVERY_KIND["any"] | {"window": "2d"}},
    )
    project.add("a", [{"step": step, "key": "a", "sign": 1} for step in (0, 0, 0, 0, 0, 1)])
    releases = evaluate().values()
    assert [release["queries"]["a"]["exact"] for release in releases] == [total, 1]
    assert all(release["total"]["rmse"] < 1e-3 for release in releases)


def test_clipping_and_the_limit_show_as_bounding_and_not_as_noise(project, evaluate):
    project.change(privacy={"rho": 1e16, "unit": {"field": "user", "max_events": 4}})
    project.add("a", [{"step": 1, "key": "a", "user": "u", "x": 0.5, "y": 10.0, "sign": 1}] * 5)
    project.change(releases={name: EVERY_KIND[name] for name in ("any", "spent", "places")})
    releases = evaluate()
    # With signs, each kept event holds two places.
    assert [r["bounding"]["bias"] for r in releases.values()] == [2 - 5, 18 - 50, 2 - 5]
    assert all(release["noise"]["rmse"] < 1e-3 for release in releases.values())


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_with_a_unit_intervals_are_said_to_be_for_the_kept_events(project, capsys, options):
    project.change(privacy={"rho": 0.01, "unit": {"field": "user", "max_events": 40}})
    assert main(["evaluate", str(project.file), "--runs", "2", *options]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "for the kept events" in printed
    assert "can lie outside" in printed
    assert options or printed.count("the intervals held the truth") == len(EVERY_KIND)


def test_bounded_answers_are_what_a_run_publishes(project, evaluate):
    project.change(privacy={"rho": 1e18, "unit": {"field": "user", "max_events": 10}})
    releases = evaluate()
    project.run()
    exact = [
        sum(e["sign"] for e in events() if e["key"] == "a" and e["step"] <= step)
        for step in range(1, 9)
    ]
    lost = np.subtract(project.series("a", "hits"), exact)
    assert lost.any()
    assert releases["hits"]["queries"]["a"]["bounding"]["bias"] == pytest.approx(lost.mean())


@pytest.mark.slow
def test_runs_have_their_own_noise_and_hashes(project, evaluate):
    project.change(privacy={"rho": 0.5})
    for release in evaluate(runs=150).values():
        noise = release["noise"]
        assert noise["rmse"] == pytest.approx(noise["stated"], rel=0.15)
        assert abs(noise["bias"]) < 4 * noise["bias_stderr"]
        assert 0.9 < noise["coverage"] < 0.99
    narrow = EVERY_KIND["any"] | {"sketch": {"rows": 1, "width": 2}}
    project.change(privacy={"rho": 1e12}, releases={"any": narrow})
    assert evaluate(runs=10)["any"]["noise"]["bias_stderr"] > 1


def test_a_join_s_lag_shows_as_bias(project, evaluate):
    lagging = {"kind": "join", "left": {"key": "key"}, "sketch": {"rows": 1, "width": 1024}}
    project.change(releases={"pairs": lagging | {"refresh_every": 2}})
    project.add("a", [{"step": step, "key": "a", "sign": 1} for step in range(1, 9)])
    # Whichever turn the key's bucket has, it is one step behind at 2, 4, 6, 8 or at 3, 5, 7.
    behind = [-sum(2 * step - 1 for step in range(first, 9, 2)) / 8 for first in (2, 3)]
    assert behind[0] < evaluate(runs=20)["pairs"]["noise"]["bias"] < behind[1]


def test_a_release_without_queries_is_asked_typical_ones(project, evaluate):
    project.change(
        output={"path": "out", "snapshot_every": 4},
        releases={
            "any": {"kind": "counts", "key": "key", "sketch": {"width": 1024}},
            "places": {"kind": "ranges", "dimensions": TENTHS},
        },
    )
    releases = evaluate()
    assert set(releases["any"]["queries"]) == {"a", "b", "c"}
    assert len(releases["places"]["queries"]) == 100
    assert releases["places"]["total"]["rmse"] < 1e-3


@pytest.mark.slow
def test_it_warns_imports_no_beam_and_writes_only_the_plot(project):
    code = (
        "import sys; from fastgame_beam.pipelines.cli import main;"
        "sys.exit(main(sys.argv[1:]) or 'apache_beam' in sys.modules)"
    )
    options = ["evaluate", project.file, "--runs", "2", "--plot", project.folder / "error.png"]
    printed = subprocess.check_output([sys.executable, "-c", code, *options], text=True)
    assert printed.startswith("NOT PRIVATE")
    assert sorted(path.name for path in project.folder.iterdir()) == ["error.png", "in", "job.yaml"]
    assert (project.folder / "error.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (["--plot", "out/error.png"], "output folder"),
        (["--plot", "link/error.png"], "output folder"),
        (["--plot", "out-state/error.png"], "state folder"),
        (["--plot", "error.txt"], "must end in"),
        (["--plot", "absent/error.png"], "no folder"),
        (["--runs", "1"], "`--runs` must be"),
    ],
)
def test_bad_options_are_refused(project, capsys, monkeypatch, options, reason):
    monkeypatch.chdir(project.folder)
    (project.folder / "link").symlink_to(project.out)
    assert main(["evaluate", "job.yaml", *options]) == 1
    assert reason in capsys.readouterr().err
    assert not project.out.exists()


def test_a_plot_stays_out_of_the_file_s_output_when_another_is_named(project, capsys):
    project.out.mkdir()
    options = ["--output", str(project.folder / "other"), "--plot", str(project.out / "error.png")]
    assert main(["evaluate", str(project.file), *options]) == 1
    assert "output folder" in capsys.readouterr().err


def test_an_input_with_nothing_to_count_is_refused(project, capsys):
    project.add("a", [])
    assert main(["evaluate", str(project.file)]) == 1
    assert "nothing to compare" in capsys.readouterr().err


def four_a_day(folder, allowance, rho=0.5):
    """Each user adds four events to one key every day, so the best allowance is four."""
    unit = {"field": "user", "allowance": allowance, "per": "1d", "protect": "period"}
    releases = {name: EVERY_KIND[name] | {"window": "1d"} for name in ("hits", "spent")}
    project = Project(folder, privacy={"rho": rho, "unit": unit}, releases=releases)
    days = [{"step": s, "key": "a", "user": f"u{u}", "y": 5.0} for s in (1, 2) for u in range(200)]
    project.add("a", days * 4)
    return str(project.file)


def test_it_gives_the_share_that_an_allowance_dropped(tmp_path, capsys):
    assert main(["evaluate", four_a_day(tmp_path, 3), "--runs", "2"]) == 0
    printed = capsys.readouterr().out
    assert "dropped 25.0% of the events" in printed and "A larger `allowance`" in printed


@pytest.mark.parametrize("start", [1, 70])
def test_tuning_finds_the_best_allowance_from_either_side(tmp_path, capsys, start):
    assert main(["evaluate", four_a_day(tmp_path, start), "--tune"]) == 0
    printed = capsys.readouterr().out
    assert "hits: the best is `allowance: 4`" in printed
    assert "spent: the best is `allowance: 20`" in printed
    assert "never run `--tune` on the private data" in printed


def test_tuning_needs_an_allowance_to_start_from(project, capsys):
    assert main(["evaluate", str(project.file), "--tune"]) == 1
    assert "this job has none" in capsys.readouterr().err
