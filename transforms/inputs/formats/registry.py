"""Fetches writer schemas from a Confluent-compatible schema registry."""

import base64
import http.client
import json
import os
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import quote

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.avro_schemas import AvroSchema
from fastgame_beam.transforms.inputs.formats.limits import MAX_HEADER_BYTES, MAX_NESTING

AUTH_VARIABLE = "FASTGAME_REGISTRY_AUTH"
_TIMEOUT_SECONDS = 20
_NO_SUCH_SCHEMA = 40403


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


def fetch_schema(url: str, schema_id: int) -> AvroSchema:
    """The schema with an id. `FastGameError` means that the registry has no such Avro schema."""
    answer = _get(url, f"schemas/ids/{schema_id}")
    if answer.get("schemaType", "AVRO") != "AVRO":
        raise FastGameError(f"has a {answer['schemaType']} schema, not an Avro one")
    referenced: dict[str, str] = {}

    def follow(answer: dict[str, Any], depth: int) -> None:
        if depth > MAX_NESTING:
            raise FastGameError(f"has schema references over the limit of {MAX_NESTING} levels")
        for reference in answer.get("references") or ():
            subject = quote(reference["subject"], safe="")
            path = f"subjects/{subject}/versions/{int(reference['version'])}?deleted=true"
            if path not in referenced:
                follow(inner := _get(url, path), depth + 1)
                referenced[path] = inner["schema"]

    follow(answer, 0)
    return AvroSchema(answer["schema"], list(referenced.values()))


def _get(url: str, path: str) -> dict[str, Any]:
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
        answer = dict(json.loads(body))
    except (ValueError, TypeError):
        answer = {}
    if status == 200 and "schema" in answer:
        return answer
    # Any other 404 comes from a wrong URL, which must not turn every message into a reject.
    if status == 404 and answer.get("error_code") == _NO_SUCH_SCHEMA:
        raise FastGameError("has a schema id that the registry does not know")
    raise RegistryError(
        f"The schema registry {url} gave no schema for {path} (HTTP {status}). "
        f"Check `registry`, and the `user:password` in {AUTH_VARIABLE}."
    )
