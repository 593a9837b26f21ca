"""Creates a file on GCS, S3 or Azure only if it does not exist, so that the first writer wins.

Beam's file systems overwrite, and their rename is a copy, so neither can publish a step just
once. Each store has a conditional upload that can: the object appears whole, or not at all.

A step is one round of a job's noisy answers. If a retry replaced a step's file with another
version, a reader who kept both would learn more than the privacy budget allows.
"""

import time
from collections.abc import Callable
from typing import Any

from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider

from fastgame_beam.core.errors import FastGameError

_S3_CONFLICT_RETRIES = 6

# For each scheme, the options last seen and the client that was made from them.
_clients: dict[str, tuple[object, Any]] = {}


def create_if_absent(path: str, data: bytes) -> bool:
    """Creates the object at `path` unless there is one, and says whether this call did.

    If the store's reply is lost, the client's retry finds its own upload and the answer is
    False. A caller that must know whose bytes won should read them back.
    """
    scheme = FileSystems.get_scheme(path)
    if scheme not in _STORES:
        raise FastGameError(
            f"{path} is on a file system with no atomic first write, so a step could be "
            "published twice. Use a local path, gs://, s3:// or azfs://."
        )
    extra, create = _STORES[scheme]
    try:
        return create(path, data)
    except ImportError as error:
        raise FastGameError(f"{path} needs `pip install 'fastgame-beam[{extra}]'`.") from error


def _create_on_gcs(path: str, data: bytes) -> bool:
    from apache_beam.io.gcp.gcsio import create_storage_client, parse_gcs_path
    from google.api_core.exceptions import PreconditionFailed

    bucket, name = parse_gcs_path(path)
    blob = _client("gs", create_storage_client).bucket(bucket).blob(name)
    try:
        # Generation 0 matches only where there is no live object.
        blob.upload_from_string(data, "application/octet-stream", if_generation_match=0)
    except PreconditionFailed:
        return False
    return True


def _create_on_s3(path: str, data: bytes) -> bool:
    from apache_beam.io.aws.clients.s3.boto3_client import Client, get_http_error_code
    from apache_beam.io.aws.s3io import parse_s3_path
    from botocore.exceptions import ClientError

    bucket, name = parse_s3_path(path)
    client = _client("s3", Client).client
    conflicts = 0
    while True:
        try:
            client.put_object(Bucket=bucket, Key=name, Body=data, IfNoneMatch="*")
            return True
        except ClientError as error:
            status = get_http_error_code(error)
            # 412 is Precondition Failed: the object exists.
            if status == 412:
                return False
            # 409 means that another request was in flight, which may yet fail: ask again.
            if status != 409 or conflicts == _S3_CONFLICT_RETRIES:
                raise
        time.sleep(0.05 * 2**conflicts)
        conflicts += 1


def _create_on_azure(path: str, data: bytes) -> bool:
    from apache_beam.io.azure.blobstorageio import BlobStorageIO, parse_azfs_path
    from azure.core.exceptions import ResourceExistsError

    container, name = parse_azfs_path(path)
    service = _client("azfs", lambda options: BlobStorageIO(pipeline_options=options).client)
    try:
        service.get_blob_client(container, name).upload_blob(data, overwrite=False)
    except ResourceExistsError as error:
        # The client raises this for every 409, such as a container that is being deleted.
        if getattr(error, "error_code", None) != "BlobAlreadyExists":
            raise
        return False
    return True


def _client(scheme: str, connect: Callable[[PipelineOptions], Any]) -> Any:
    """A client with the options that Beam gives its own file systems, kept until they change."""
    given = FileSystems._pipeline_options or RuntimeValueProvider.runtime_options
    if scheme not in _clients or _clients[scheme][0] is not given:
        is_parsed = isinstance(given, PipelineOptions)
        options = given if is_parsed else PipelineOptions.from_dictionary(given or {})
        _clients[scheme] = (given, connect(options))
    return _clients[scheme][1]


# For each scheme, the extra that installs its client, and its conditional upload.
_STORES = {
    "gs": ("gcp", _create_on_gcs),
    "s3": ("aws", _create_on_s3),
    "azfs": ("azure", _create_on_azure),
}
