"""The jobs that Dataflow would get. `--dry_run` builds them, and contacts nothing."""

import base64
import socket
import zipfile

import apache_beam as beam
import pytest
from apache_beam.internal import pickler
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.internal.gcp import auth
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.noise.randomness import new_noise_key
from fastgame_beam.core.version import VERSION
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.launch import run_job
from tests.support import Project

WHEEL = f"fastgame_beam-{VERSION}-py3-none-any.whl"
PUBSUB = {"pubsub": {"subscription": "projects/project/subscriptions/events"}, "framing": "json"}
PRIVACY = {"rho": 0.5, "unit": {"field": "user", "max_events": 3}}
DATAFLOW = [
    "--runner=DataflowRunner",
    "--project=project",
    "--region=region",
    "--temp_location=gs://bucket/temp",
    "--no_auth",
]


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*_):
        pytest.fail("A dry run reached for the network.")

    monkeypatch.setattr(auth, "get_service_credentials", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.fixture(params=["files", "pubsub"])
def built(request, tmp_path, monkeypatch):
    """The project, its noise key and Dataflow's job."""
    project, key, results = Project(tmp_path, privacy=PRIVACY), new_noise_key(), []
    project.add("events", [{"step": 1, "key": "a", "user": "someone-private"}])
    if request.param == "pubsub":
        project.change(input=PUBSUB)
    with zipfile.ZipFile(tmp_path / WHEEL, "w"):
        pass

    def run(pipeline, *arguments, run=beam.Pipeline.run):
        results.append(run(pipeline, *arguments))
        return results[-1]

    monkeypatch.setattr(beam.Pipeline, "run", run)
    options = [*DATAFLOW, "--dry_run=True", f"--extra_package={tmp_path / WHEEL}"]
    run_job(read_job(project.file), options, noise_key=key)
    return project, key, results[-1].job


def dofns(job):
    return {
        transform.unique_name: model.ParDoPayload.FromString(transform.spec.payload)
        for transform in job.proto_pipeline.components.transforms.values()
        if transform.spec.urn == common_urns.primitives.PAR_DO.urn
    }


@pytest.mark.slow
def test_the_job_has_its_stateful_stages_and_the_wheel_and_publishes_nothing(built):
    project, _, job = built
    components, live = job.proto_pipeline.components, "pubsub" in project.settings["input"]
    labels = (name for name, dofn in dofns(job).items() if dofn.state_specs)
    stateful = {label.removeprefix("Release/").split("/")[0] for label in labels}
    assert stateful == {*["Clock", "Units", "Cells", "Assemble", "InOrder", "Write"] * live}
    urns = {transform.spec.urn for transform in components.transforms.values()}
    assert (common_urns.composites.PUBSUB_READ.urn in urns) == live
    assert job.options.get_all_options()["streaming"] == live
    for environment in components.environments.values():
        assert any(WHEEL.encode() in each.role_payload for each in environment.dependencies)
    assert not project.out.exists()


@pytest.mark.slow
def test_the_job_holds_neither_the_noise_key_nor_an_event(built):
    project, key, job = built
    # Beam compresses what it pickles, so each DoFn is opened before the search.
    opened = [pickler.loads(dofn.do_fn.payload) for dofn in dofns(job).values()]
    everything = b"".join(map(cloudpickle.dumps, opened)) + job.proto_pipeline.SerializeToString()
    everything += repr(job.options.get_all_options()).encode()
    (key_file,) = project.state.glob("*.key")
    assert key_file.read_bytes() == key and str(key_file).encode() in everything
    for secret in (key, key.hex().encode(), base64.b64encode(key), b"someone-private"):
        assert secret not in everything


def test_folders_that_the_workers_cannot_reach_are_refused(tmp_path):
    project = Project(tmp_path, input=PUBSUB)
    with pytest.raises(FastGameError, match="must be on an object store"):
        run_job(read_job(project.file), [*DATAFLOW, "--sdk_container_image=image"])
