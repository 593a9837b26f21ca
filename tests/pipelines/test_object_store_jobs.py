"""A whole job with its input, state and output on S3, as moto emulates it on loopback."""

from dataclasses import replace

import boto3
import pytest
from apache_beam.io.filesystems import FileSystems
from moto.server import ThreadedMotoServer

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job import read_job
from fastgame_beam.pipelines.resume import resume
from fastgame_beam.pipelines.run import run_job
from fastgame_beam.pipelines.state import StateFolder
from tests.support import KEY, Project


@pytest.fixture
def s3(monkeypatch):
    """A client, and Beam's flags. A client that ignored the flags would find a closed port."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    for name, value in {
        "ENDPOINT_URL": "http://127.0.0.1:1",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "MAX_ATTEMPTS": "1",
    }.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    client = boto3.client("s3", endpoint_url=url)
    client.create_bucket(Bucket="bucket")
    yield client, [f"--s3_endpoint_url={url}"]
    server.stop()


def test_a_job_on_s3_resumes_like_a_local_one_and_lets_one_of_two_runs_win(s3, tmp_path):
    client, flags = s3
    local = Project(tmp_path, privacy={"rho": 1}, output={"path": "out", "snapshot_every": 2})
    job = read_job(local.file, input=["s3://bucket/in/*.avro"], output="s3://bucket/out")

    def objects(prefix):
        listed = client.list_objects_v2(Bucket="bucket", Prefix=prefix)["Contents"]
        bodies = {
            o["Key"]: client.get_object(Bucket="bucket", Key=o["Key"])["Body"] for o in listed
        }
        return {key.removeprefix(prefix): body.read() for key, body in bodies.items()}

    for until in (2, 5):
        local.add(f"to-{until}", [{"step": until, "key": "a"}, {"step": 7, "key": "b"}])
        client.upload_file(tmp_path / f"in/to-{until}.avro", "bucket", f"in/to-{until}.avro")
        local.run(until)
        run_job(job, flags, until=job.plan.steps.end(until), noise_key=KEY)
    assert objects("out/") == local.published()

    _, overtaken = resume(job)
    local.run(6)
    run_job(job, flags, until=job.plan.steps.end(6))
    with pytest.raises(FastGameError, match="Another run finished"):
        StateFolder(job.state).commit(replace(overtaken, number=overtaken.number + 1))
    assert objects("out/") == local.published()

    local.run()
    run_job(job, flags)
    assert objects("out/") == local.published()
    assert len({name.split("/")[1] for name in objects("out-state/") if "runs/" in name}) == 1
    assert Published(job.output.path).rows() == Published(local.out).rows()
