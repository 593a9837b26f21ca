"""A whole job with its input, state and output on S3, as moto emulates it on loopback."""

import io
from dataclasses import replace

import boto3
import pytest
from apache_beam.io.filesystems import FileSystems
from boto3.s3.transfer import TransferConfig
from moto.server import ThreadedMotoServer

from fastgame_beam.core import FastGameError
from fastgame_beam.pipelines import Published
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from fastgame_beam.pipelines.runs.resume import load_checkpoint
from fastgame_beam.pipelines.runs.state_folder import StateFolder
from tests.support import KEY, START, Project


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
    for each in client.list_objects_v2(Bucket="bucket").get("Contents", []):
        client.delete_object(Bucket="bucket", Key=each["Key"])  # they outlive the server
    server.stop()


@pytest.mark.slow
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

    _, overtaken = load_checkpoint(job)
    local.run(6)
    run_job(job, flags, until=job.plan.steps.end(6), noise_key=KEY)
    with pytest.raises(FastGameError, match="Another run finished"):
        StateFolder(job.state).commit(replace(overtaken, number=overtaken.number + 1))
    assert objects("out/") == local.published()

    local.run()
    run_job(job, flags, noise_key=KEY)
    assert objects("out/") == local.published()
    assert len({name.split("/")[1] for name in objects("out-state/") if "runs/" in name}) == 1
    assert Published(job.output.path).rows() == Published(local.out).rows()


CROWD = 300  # fewer repeated records could be one person's doing, and stop no run
ROWS = ("time,key\n" + f"{START},a\n" * CROWD).encode()


@pytest.fixture
def counted(s3, tmp_path):
    """A job that has counted `in/a.csv`, a multipart upload, and a function to run it on.

    That function gives the running totals in files' worth of records.
    """
    client, flags = s3
    in_parts = TransferConfig(multipart_threshold=1)
    client.upload_fileobj(io.BytesIO(ROWS), "bucket", "in/a.csv", Config=in_parts)
    project = Project(tmp_path)

    def run(step, **settings):
        project.change(input={"path": "s3://bucket/in", "time": "time"} | settings)
        job = read_job(project.file)
        run_job(job, flags, until=job.plan.steps.end(step))
        return [total / CROWD for total in project.series("a")]

    assert run(1) == [1]
    return project, run


def etag(client, key):
    return client.head_object(Bucket="bucket", Key=key)["ETag"]


def replace_object(client, old, new, data):
    before = etag(client, old)
    client.put_object(Bucket="bucket", Key=new, Body=data)
    client.delete_object(Bucket="bucket", Key=old)
    assert etag(client, new) != before


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "total"), [("moved", 1), ("new", 2)])
def test_an_object_is_known_by_its_bytes_and_not_its_etag(s3, counted, answer, total):
    _, run = counted
    replace_object(s3[0], "in/a.csv", "in/b.csv", ROWS)
    with pytest.raises(FastGameError, match=r"b\.csv has the same bytes as .*a\.csv.*same_bytes"):
        run(2)
    assert run(2, same_bytes=answer) == [1, total]
    assert run(3) == [1, total, total]


@pytest.mark.slow
def test_another_object_of_the_same_size_counts_without_a_question(s3, counted):
    replace_object(s3[0], "in/a.csv", "in/b.csv", ROWS.replace(b":00Z", b":01Z"))
    assert counted[1](2) == [1, 2]


@pytest.mark.slow
def test_an_object_of_which_an_old_commit_has_only_the_etag_is_never_counted_twice(s3, counted):
    (client, _), (project, run) = s3, counted
    state, path = StateFolder(str(project.state)), "s3://bucket/in/a.csv"
    commit = state.latest()
    size, modified = commit.consumed["hits"][path][:2]
    old = {"hits": {path: [size, modified - 5, f"{size} {FileSystems.checksum(path)}"]}}

    def as_version_1():
        commit = state.latest()
        next(project.state.glob("commit-*")).unlink()
        state.commit(replace(commit, consumed=old))

    as_version_1()
    assert run(2) == [1, 1]
    as_version_1()
    replace_object(client, "in/a.csv", "in/b.csv", ROWS)
    for settings in ({}, {"same_bytes": "moved"}):
        with pytest.raises(FastGameError, match=r"same size as .*take it out.*same_bytes: new"):
            run(3, **settings)
    client.delete_object(Bucket="bucket", Key="in/b.csv")
    client.put_object(Bucket="bucket", Key="in/c.csv", Body=ROWS + b"\n")
    assert run(3) == [1, 1, 2]
    client.put_object(Bucket="bucket", Key="in/d.csv", Body=ROWS.replace(b":00Z", b":01Z"))
    assert run(4, same_bytes="new") == [1, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "total"), [("moved", 1), ("new", 2)])
def test_a_move_that_has_copied_and_not_yet_deleted_is_asked_about(s3, counted, answer, total):
    (client, _), (_, run) = s3, counted
    client.copy_object(Bucket="bucket", Key="in/b.csv", CopySource="bucket/in/a.csv")
    with pytest.raises(FastGameError, match=r"b\.csv has the same bytes as .*a\.csv.*same_bytes"):
        run(2)
    assert run(2, same_bytes=answer) == [1, total]
    client.delete_object(Bucket="bucket", Key="in/a.csv")
    assert run(3) == [1, total, total]


@pytest.mark.slow
def test_a_prefix_is_followed_only_if_something_shows_that_it_is_meant(s3, tmp_path):
    client, flags = s3
    project = Project(tmp_path)

    def follow(path, step):
        job = read_job(project.file, input=[f"s3://bucket/{path}"])
        run_job(job, flags, until=job.plan.steps.end(step), follow=True)

    def refused(*paths):
        for path in paths:
            with pytest.raises(FastGameError, match="No file matches"):
                follow(path, 8)

    refused("in", "in/*.csv")
    client.put_object(Bucket="bucket", Key="in/.keep", Body=b"")
    follow("in", 1)
    follow("in/*.csv", 2)
    client.put_object(Bucket="bucket", Key="in/a.csv", Body=f"time,key\n{START},a\n".encode())
    refused("ni", "in/*.cvs")
    follow("in/*.csv", 3)
    for key in ("in/.keep", "in/a.csv"):
        client.delete_object(Bucket="bucket", Key=key)
    refused("i", "in/*.cvs")
    follow("in/*.csv", 4)
    assert project.series("a") == [0, 0, 1, 1]
