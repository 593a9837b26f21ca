"""Fetches writer schemas from a Confluent-compatible schema registry."""

import base64
import http.client
import json
import os
import urllib.error
import urllib.request
import uuid
from typing import Any
from urllib.parse import quote

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.limits import MAX_HEADER_BYTES, MAX_NESTING

AUTH_VARIABLE = "FASTGAME_REGISTRY_AUTH"
_TIMEOUT_SECONDS = 20
_NO_SUCH_THING = (40401, 40402, 40403)  # subject, version, schema


class RegistryError(ConnectionError):
    """A registry that gave no answer. The messages are not at fault, and must be read again."""


def check_registry(url: str) -> None:
    """Refuses an address that is not HTTP, or that would put a credential into the job graph."""
    if "@" in url or "?" in url:
        raise FastGameError(
            "A registry's URL goes into the job graph, so it must hold no credential. "
            f"Set {AUTH_VARIABLE} to `user:password` on the workers."
        )
    if not url.startswith(("http://", "https://")):
        raise FastGameError("A registry needs a URL such as https://registry.example.com:8081.")


def fetch_schema(url: str, schema_id: int | uuid.UUID) -> AvroSchema:
    """The schema with an id. `FastGameError` means that the registry has no such Avro schema."""
    unknown = "has a schema id that the registry does not know"
    if isinstance(schema_id, int) and schema_id >= 2**31:  # ids are signed
        raise FastGameError(unknown)
    kind = "ids" if isinstance(schema_id, int) else "guids"
    answer = _get(url, f"schemas/{kind}/{schema_id}", unknown)
    if answer.get("schemaType", "AVRO") != "AVRO":
        raise FastGameError(f"has a {answer['schemaType']} schema, not an Avro one")
    referenced: dict[str, str] = {}

    def follow(answer: dict[str, Any], depth: int) -> None:
        if depth > MAX_NESTING:
            raise FastGameError(f"has schema references over the limit of {MAX_NESTING} levels")
        for subject, version in _references(answer):
            path = f"subjects/{quote(subject, safe='')}/versions/{version}?deleted=true"
            if path not in referenced:
                gone = f"has a schema that refers to {subject}, version {version}, which is gone"
                follow(inner := _get(url, path, gone), depth + 1)
                referenced[path] = inner["schema"]

    follow(answer, 0)
    return AvroSchema(answer["schema"], list(referenced.values()))


def _references(answer: dict[str, Any]) -> list[tuple[str, int | str]]:
    try:
        pairs = [(str(r["subject"]), int(r["version"])) for r in answer.get("references") or ()]
    except (KeyError, TypeError, ValueError):
        raise FastGameError("has a schema with a reference that names no version") from None
    return [(subject, "latest" if version == -1 else version) for subject, version in pairs]


def _get(url: str, path: str, missing: str) -> dict[str, Any]:
    status, answer = _request(url, path)
    answer = answer if isinstance(answer, dict) else {}
    if status == 200 and "schema" in answer:
        return answer
    # A wrong URL gives 404 too, and must not turn every message into a reject. Bytes that only look
    # like a GUID must not stop a job whose registry is older than GUIDs.
    if status == 404 and (
        answer.get("error_code") in _NO_SUCH_THING
        or (path.startswith("schemas/guids/") and _is_a_registry(url))
    ):
        raise FastGameError(missing)
    raise RegistryError(
        f"The schema registry {url} gave no schema for {path} (HTTP {status}). "
        f"Check `registry`, and the `user:password` in {AUTH_VARIABLE}."
    )


def _is_a_registry(url: str) -> bool:
    status, answer = _request(url, f"schemas/ids/{2**31 - 1}")
    return status == 404 and isinstance(answer, dict) and answer.get("error_code") in _NO_SUCH_THING


def _request(url: str, path: str) -> tuple[int, Any]:
    request = urllib.request.Request(f"{url.rstrip('/')}/{path}")
    if credential := os.environ.get(AUTH_VARIABLE):
        encoded = base64.b64encode(credential.encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    try:
        try:
            response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            status, body = response.status, response.read(MAX_HEADER_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise RegistryError(f"Cannot reach the schema registry {url}: {error}") from None
    try:
        return status, json.loads(body)
    except ValueError:
        return status, None
