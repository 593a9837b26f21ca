"""Beam YAML pipelines. They use only transforms that Beam has in Python, so no service starts."""

import shutil
import subprocess
import sys

import apache_beam as beam
import fastavro
import pyarrow.parquet as pq
import pytest
import yaml
from apache_beam.yaml.yaml_transform import expand_pipeline

from tests.support import KEY, ROOT
from tests.transforms import job_twin

PROVIDERS = [{"include": str(ROOT / "configs/beam/provider.yaml")}]
EXACT = {"steps": {"start": "1970-01-01", "every": "1s", "count": 1}, "privacy": {"rho": 1e12}}


def build(config, records, after=()):
    """Gives the pipeline, not yet run."""
    transforms = [
        {"type": "Create", "config": {"elements": records}},
        {"type": "PrivateReleases", "input": "Create", "config": config},
        *after,
    ]
    pipeline = beam.Pipeline("FnApiRunner")
    spec = {"pipeline": {"transforms": transforms}, "providers": PROVIDERS}
    expand_pipeline(pipeline, yaml.safe_dump(spec, sort_keys=False))
    return pipeline


def to_parquet(input, path):
    config = {"path": str(path)}
    return {"type": "WriteToParquet", "name": path.name, "input": input, "config": config}


def rows_in(path):
    files = sorted(path.parent.glob(f"{path.name}-*"))
    return [row for file in files for row in pq.read_table(file).to_pylist()]


@pytest.mark.slow
def test_the_example_runs_as_its_comment_says(tmp_path, some_flights):
    shutil.copytree(ROOT / "configs/beam", tmp_path / "configs/beam")
    (tmp_path / "demo").mkdir()
    shutil.copy(some_flights, tmp_path / "demo/flights.avro")
    example = tmp_path / "configs/beam/flights.yaml"
    example.write_text(text := example.read_text().replace("rho: 0.5", "rho: 1e12"))
    (command,) = (line.split()[2:] for line in text.splitlines() if "python -m" in line)
    assert "--runner=FnApiRunner" in command
    subprocess.run([sys.executable, *command], cwd=tmp_path, check=True)

    rows = rows_in(tmp_path / "demo/beam-yaml/answers")
    with some_flights.open("rb") as file:
        flights = sum(flight["tailnum"] is not None for flight in fastavro.reader(file))
    assert len(rows) == 53 * 5
    assert sum(row["estimate"] for row in rows if row["release"] == "flights") == flights


@pytest.mark.slow
def test_every_kind_equals_the_job_file_and_the_key_stays_out_of_the_graph(tmp_path, key_file):
    config = {
        "releases": job_twin.RELEASES,
        "steps": job_twin.STEPS,
        "privacy": job_twin.BUDGET | {"unit": job_twin.UNITS["allowance"]},
        "time": "time",
        "time_unit": "us",
        "output": {"path": str(tmp_path / "out"), "snapshot_every": 4},
        "key_file": str(key_file),
        "edition": 2,
    }
    pipeline = build(config, job_twin.events())
    assert not job_twin.holds_key(pipeline.to_runner_api(), KEY)
    pipeline.run().wait_until_finish()
    wanted = job_twin.from_job_file(tmp_path / "job", "allowance")
    assert job_twin.published(tmp_path / "out") == wanted


def test_a_vector_and_the_secret_rejects_reach_writers(tmp_path):
    config = EXACT | {
        "releases": {"v": {"kind": "vector", "vector": "v", "size": 2, "max_norm": 8}},
        "error_handling": {"output": "secret_rejects"},
    }
    after = [
        to_parquet("PrivateReleases", tmp_path / "rows"),
        to_parquet("PrivateReleases.secret_rejects", tmp_path / "rejects"),
    ]
    build(config, [{"v": [1, 2]}, {"v": [3, 4]}, {"v": [5]}], after).run().wait_until_finish()
    assert [row["estimate"] for row in rows_in(tmp_path / "rows")] == pytest.approx([4, 6], 1e-4)
    (reject,) = rows_in(tmp_path / "rejects")
    assert "v=[5]" in reject["element"]
    assert "no finite vector of the right size" in reject["msg"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("releases: {r: {kind: counts, key: k, keys: [SE, NO]}}", "r.keys: .* Put it in quotes"),
        ("releases: {r: {kind: counts, window: }}", "r.window: has no value"),
        ("steps: {start: 2020-01-01, every: 1d}", "steps.start: has a date"),
        ("noise_key: c2VjcmV0", "noise_key: unknown key"),
        ("privacy: {rho: 1, ledger: {path: a, rho: 2}}", "ledger: is for job files only"),
        ("privacy: {rho: 1, reserve: 0.5}", "reserve: is for job files only"),
        ("error_handling: {output: errors}", "must say that it is secret"),
    ],
)
def test_a_wrong_configuration_is_refused(tmp_path, text, message):
    config = EXACT | {"releases": {"r": {"kind": "counts"}}} | yaml.safe_load(text)
    after = [to_parquet("PrivateReleases.errors", tmp_path / "errors")]
    with pytest.raises(ValueError, match=message):
        build(config, [{"k": "a"}], after)
