"""Folders that a released version wrote must open, and go on from their totals and their noise.

Each sample holds a job of every kind stopped after step 4 of 8, with its input and a waiting query,
and in `finished/` what the version that wrote it went on to publish. Its data and key are made up.
Those of version 2 have an allowance and a ledger, and the one with BLT was changed after step 2.
Those of version 3 add `allowance: auto` under a term, record ids, `wait_for`, a window of distinct
units, quantiles, deviations, keys that are discovered in each period, and a withdrawn step.
A run repeats those bytes only if it is given the key; otherwise its new noise is fresh.
"""

import json
import shutil
from pathlib import Path

import pytest

from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job

SAMPLES = sorted(Path(__file__).parent.glob("folders-*.zip"))


def test_both_mechanisms_have_a_sample_of_each_version():
    wanted = [f"folders-{version}-{name}" for version in "123" for name in ("blt", "fastgame")]
    assert [sample.stem for sample in SAMPLES] == wanted


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_a_stopped_job_goes_on_as_it_would_have(sample, tmp_path):
    shutil.unpack_archive(sample, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("out/**/*.*")}
    (key_file,) = tmp_path.glob("**/noise-*.key")
    run_job(read_job(tmp_path / "job.yaml"), noise_key=key_file.read_bytes())
    assert all(path.read_bytes() == data for path, data in before.items())

    files = sorted(tmp_path.glob("finished/releases/*"))
    wanted = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    withdrawn = [json.loads(file.read_text())["step"] for file in tmp_path.glob("out/withdrawn/*")]
    wanted = [row for row in wanted if row["step"] not in withdrawn]
    found = {row[:3]: row.estimate for row in Published(tmp_path / "out").rows()}
    assert found == pytest.approx(
        {(r["release"], r["query"], r["step"]): r["estimate"] for r in wanted}
    )


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.stem)
def test_old_snapshots_give_the_answers_published_beside_them(sample, tmp_path):
    shutil.unpack_archive(sample, tmp_path)
    lines = (tmp_path / "out/releases/step-000003.jsonl").read_text().splitlines()
    wanted = {(row["release"], row["query"]): row["estimate"] for row in map(json.loads, lines)}
    for file in tmp_path.glob("out/releases/*3.jsonl"):
        file.write_text("")  # so that only the snapshots can answer
    out = Published(tmp_path / "out")
    for release, query, name in (("any", "a", "a"), ("map", {"x": (3, 40)}, "q")):
        assert out.ask(release, [query], step=3)[0].estimate == pytest.approx(wanted[release, name])
