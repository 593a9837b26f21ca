"""The stores' real clients, against a small server that follows their documented preconditions."""

import base64
import email
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import pytest
from apache_beam.internal.gcp import auth
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.object_stores import create_if_absent

GCS, S3, AZURE = "gs://bucket/out/a", "s3://bucket/out/a", "azfs://account/bucket/out/a"
every_store = pytest.mark.parametrize("path", [GCS, S3, AZURE])


class Uploads(BaseHTTPRequestHandler):
    """Overwrites, as the stores do, unless the request carries the precondition."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        head = f"Content-Type: {self.headers['Content-Type']}\r\n\r\n".encode()
        about, content = email.message_from_bytes(head + self.body()).get_payload()
        name = json.loads(about.get_payload())["name"]
        conditional = parse_qs(urlsplit(self.path).query).get("ifGenerationMatch") == ["0"]
        status, code = self.put(name, content.get_payload(decode=True), conditional, (412, ""))
        self.reply(status, code, b"{}")

    def do_PUT(self):
        name = urlsplit(self.path).path.partition("/bucket/")[2]
        conditional = self.headers["If-None-Match"] == "*"
        azure = "x-ms-version" in self.headers
        taken = (409, "BlobAlreadyExists") if azure else (412, "PreconditionFailed")
        status, code = self.put(name, self.body(), conditional, taken)
        if code:
            self.reply(status, code, f"<Error><Code>{code}</Code></Error>".encode())
        else:
            self.reply(201 if azure else 200, code, b"")

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    def put(self, name, data, conditional, taken):
        with self.server.lock:
            if self.server.faults:
                return self.server.faults.pop()
            if conditional and name in self.server.objects:
                return taken
            self.server.objects[name] = data
            return 200, ""

    def reply(self, status, code, body):
        self.send_response(status)
        self.send_header("x-ms-error-code", code)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def store(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Uploads)
    server.objects, server.faults, server.lock = {}, [], threading.Lock()
    url = f"http://127.0.0.1:{server.server_port}"
    server.options = {
        "s3_endpoint_url": url,
        "s3_region_name": "local",
        "s3_access_key_id": "none",
        "s3_secret_access_key": "none",
        "azure_connection_string": f"BlobEndpoint={url}/account;AccountName=account;"
        f"AccountKey={base64.b64encode(b'none').decode()}",
    }
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", url)
    monkeypatch.setenv("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    # Beam looks for Google credentials even under --no_auth, which would ask a metadata server.
    monkeypatch.setattr(auth, "get_service_credentials", lambda _: None)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions([], **server.options))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@every_store
def test_the_first_write_wins(store, path):
    assert create_if_absent(path, b"first\x00\xff")
    assert not create_if_absent(path, b"second")
    assert create_if_absent(path + "2", b"")
    assert store.objects == {"out/a": b"first\x00\xff", "out/a2": b""}


@every_store
def test_one_of_many_racing_writers_wins(store, path):
    with ThreadPoolExecutor(4) as pool:
        won = list(pool.map(lambda writer: create_if_absent(path, b"%d" % writer), range(8)))
    assert won.count(True) == 1
    assert store.objects == {"out/a": b"%d" % won.index(True)}


@every_store
def test_a_denied_write_is_not_taken_for_an_existing_object(store, path):
    store.faults = [(403, "AccessDenied")]
    with pytest.raises(Exception, match=r"403|AccessDenied"):
        create_if_absent(path, b"first")


def test_a_conflict_on_s3_is_tried_again(store):
    store.faults = [(409, "ConditionalRequestConflict")] * 2
    assert create_if_absent(S3, b"first")


def test_another_conflict_on_azure_is_not_taken_for_an_existing_object(store):
    store.faults = [(409, "ContainerBeingDeleted")]
    with pytest.raises(Exception, match="ContainerBeingDeleted"):
        create_if_absent(AZURE, b"first")


@every_store
def test_a_worker_uses_the_options_of_its_job(store, path, monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    monkeypatch.setattr(RuntimeValueProvider, "runtime_options", store.options)
    assert create_if_absent(path, b"first")


@pytest.mark.parametrize("path", ["hdfs://cluster/out/a", "/out/a"])
def test_other_file_systems_are_refused(path):
    with pytest.raises(FastGameError, match="no atomic first write"):
        create_if_absent(path, b"first")


def test_a_missing_client_names_its_extra(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore.exceptions", None)
    with pytest.raises(FastGameError, match=r"fastgame-beam\[aws\]"):
        create_if_absent(S3, b"first")
