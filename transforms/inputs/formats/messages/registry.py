"""A client for a Confluent-compatible schema registry, which maps schema ids to schemas.

Two kinds of failure are kept apart. `FastGameError` means that the registry answered, and has no
usable schema under an id: the message that named it is rejected. `RegistryError` means that the
registry could not answer: no message is at fault, and all must be read again.

If the two were confused, an outage would drop sound messages from the counts, or one person's
message with a bad id would stop the job.
"""

import base64
import http.client
import json
import os
import re
import urllib.error
import urllib.request
import uuid
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.transforms.inputs.formats.limits import MAX_HEADER_BYTES, MAX_NESTING
from fastgame_beam.transforms.inputs.formats.messages.encryption import Encryption

AUTH_VARIABLE = "FASTGAME_REGISTRY_AUTH"
_TIMEOUT_SECONDS = 20
_NOT_FOUND_CODES = (40401, 40402, 40403)  # no such subject, version or schema
_LARGEST_ID = 2**31 - 1
_UNKNOWN_ID = "has a schema id that the registry does not know"
# A context is a namespace of subjects and ids. `:.staging:orders-value` is a subject in one.
_CONTEXT = re.compile(r":\.[^:]*:")

_Answer = dict[str, Any]


class RegistryError(ConnectionError):
    """A registry that gave no answer. The messages are not at fault, and must be read again."""


@dataclass(frozen=True)
class RegisteredSchema:
    """A schema as the registry holds it.

    Attributes:
        kind: `AVRO`, `JSON` or `PROTOBUF`.
        text: The schema. For Protobuf it is a `FileDescriptorProto` in Base64.
        references: The text of each schema that it refers to, directly or not, under the name by
            which it is referred to. A schema comes after those that it needs.
        encryption: What its rules have producers encrypt.
    """

    kind: str
    text: str
    references: tuple[tuple[str, str], ...]
    encryption: Encryption


def check_registry(url: str) -> None:
    """Refuses an address that is not HTTP, or that would put a credential into the job graph."""
    if "@" in url or "?" in url:
        raise FastGameError(
            "A registry's URL goes into the job graph, so it must hold no credential. "
            f"Set {AUTH_VARIABLE} to `user:password` on the workers."
        )
    if not url.startswith(("http://", "https://")):
        raise FastGameError("A registry needs a URL such as https://registry.example.com:8081.")


class Registry:
    """Looks up the schemas of one topic's messages. It keeps no cache.

    Args:
        url: The registry's address. One that ends in `/contexts/.NAME` confines it to a context.
        topic: The Kafka topic, if there is one. An id is unique only within a context, and the
            registry picks the context from the topic's subject, `TOPIC-value`.
    """

    def __init__(self, url: str, topic: str | None) -> None:
        self._url = url
        self._subject = f"{topic}-value" if topic else None

    def schema(self, schema_id: int | uuid.UUID) -> RegisteredSchema:
        """The schema that a message names, by its id or its GUID."""
        if isinstance(schema_id, uuid.UUID):
            answer = self._get_schema(f"schemas/guids/{schema_id}", {}, _UNKNOWN_ID)
            return self._resolve(answer, answer.get("subject"))
        if schema_id > _LARGEST_ID:
            raise FastGameError(_UNKNOWN_ID)

        path = f"schemas/ids/{schema_id}"
        query = {"subject": self._subject} if self._subject else {}
        try:
            answer = self._get_schema(path, query, _UNKNOWN_ID)
        except FastGameError:
            if not query:
                raise
            # Subjects may be named after records, and not every registry then looks further.
            query = {}
            answer = self._get_schema(path, query, _UNKNOWN_ID)
        subject = answer.get("subject")
        if not subject and answer.get("references"):
            subject = self._subject_of(path, query)
        return self._resolve(answer, subject)

    def current_schema(self) -> RegisteredSchema | None:
        """The latest version of the topic's subject, or None if it is missing or out of reach."""
        if self._subject is None:
            return None
        try:
            path = _version_path(self._subject, "latest")
            answer = self._get_schema(path, {}, "has no version")
            return self._resolve(answer, answer.get("subject"))
        except (FastGameError, RegistryError):
            return None

    def _subject_of(self, id_path: str, query: dict[str, str]) -> str | None:
        """A subject that holds a schema, for registries that do not name one beside the schema."""
        path = f"{id_path}/subjects"
        status, subjects = self._request(path, query | {"deleted": "true"})
        if status == 200 and isinstance(subjects, list) and subjects:
            return str(subjects[0])
        if status >= 500 or status == 429:
            raise self._no_answer(path, status)
        return None

    def _resolve(self, answer: _Answer, subject: object) -> RegisteredSchema:
        """Fetches all that a schema refers to. `subject` is the schema's own, if it is known."""
        referenced: dict[tuple[str, str], str] = {}

        def follow(parent: _Answer, parent_subject: object, depth: int) -> None:
            if depth > MAX_NESTING:
                raise FastGameError(f"has schema references over the limit of {MAX_NESTING} levels")
            for name, target, version in _references(parent):
                target = _in_context_of(parent_subject, target)
                path = _version_path(target, version)
                if (name, path) in referenced:
                    continue
                gone = f"has a schema that refers to {target}, version {version}, which is gone"
                inner = self._get_schema(path, {"deleted": "true"}, gone)
                follow(inner, inner.get("subject") or target, depth + 1)
                referenced[name, path] = inner["schema"]

        follow(answer, subject, 0)
        return RegisteredSchema(
            kind=answer.get("schemaType") or "AVRO",
            text=answer["schema"],
            references=tuple((name, text) for (name, _), text in referenced.items()),
            encryption=Encryption.from_registry(answer),
        )

    def _get_schema(self, path: str, query: dict[str, str], missing: str) -> _Answer:
        """The registry's answer about one schema. `missing` is the reason if there is none."""
        status, answer = self._request(path, query)
        answer = answer if isinstance(answer, dict) else {}
        if status == 200 and "schema" in answer:
            if answer.get("schemaType") == "PROTOBUF" and "format" not in query:
                # Only `protoc` could read the source text, which is what comes by default.
                return self._get_schema(path, query | {"format": "serialized"}, missing)
            return answer

        # A wrong URL gives 404 too, and must not turn every message into a reject.
        if status == 404 and answer.get("error_code") in _NOT_FOUND_CODES:
            raise FastGameError(missing)
        # Bytes that only look like a GUID must not stop a job whose registry is older than GUIDs.
        if status == 404 and path.startswith("schemas/guids/") and self._is_a_registry():
            raise FastGameError(missing)
        # Nor must the id of another team's schema, if the job may read those of its own topic.
        if status == 403 and path.startswith("schemas/") and self._may_read_own_subject():
            raise FastGameError("has a schema id that the registry does not let this job read")
        raise self._no_answer(path, status)

    def _is_a_registry(self) -> bool:
        """Whether the URL is a registry's, judged by its answer for an unused id."""
        status, answer = self._request(f"schemas/ids/{_LARGEST_ID}", {})
        code = answer.get("error_code") if isinstance(answer, dict) else None
        return status == 404 and code in _NOT_FOUND_CODES

    def _may_read_own_subject(self) -> bool:
        """Whether the credentials let this job read the latest schema of its own topic."""
        if self._subject is None:
            return False
        status, _ = self._request(_version_path(self._subject, "latest"), {})
        return status == 200

    def _no_answer(self, path: str, status: int) -> RegistryError:
        return RegistryError(
            f"The schema registry {self._url} gave no schema for {path} (HTTP {status}). "
            f"Check `registry`, and the `user:password` in {AUTH_VARIABLE}."
        )

    def _request(self, path: str, query: dict[str, str]) -> tuple[int, Any]:
        """The status of a GET, and its body as JSON, or None if it is not JSON."""
        address = f"{self._url.rstrip('/')}/{path}"
        request = urllib.request.Request(f"{address}?{urlencode(query)}" if query else address)
        if credential := os.environ.get(AUTH_VARIABLE):
            encoded = base64.b64encode(credential.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {encoded}")
        try:
            try:
                response = urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                status = response.status
                body = response.read(MAX_HEADER_BYTES)
        except (OSError, http.client.HTTPException) as error:
            raise RegistryError(f"Cannot reach the schema registry {self._url}: {error}") from None
        try:
            return status, json.loads(body)
        except ValueError:
            return status, None


def _version_path(subject: str, version: int | str) -> str:
    return f"subjects/{quote(subject, safe='')}/versions/{version}"


def _references(answer: _Answer) -> list[tuple[str, str, int | str]]:
    """The name, subject and version of each schema that this one refers to directly."""
    references: list[tuple[str, str, int | str]] = []
    try:
        for reference in answer.get("references") or ():
            version = int(reference["version"])
            name = str(reference.get("name"))
            subject = str(reference["subject"])
            references.append((name, subject, "latest" if version == -1 else version))
    except (KeyError, TypeError, ValueError):
        raise FastGameError("has a schema with a reference that names no version") from None
    return references


def _in_context_of(parent_subject: object, subject: str) -> str:
    """Puts the parent's context, such as `:.staging:`, before a subject that names no context."""
    context = _CONTEXT.match(str(parent_subject))
    if context is None or _CONTEXT.match(subject):
        return subject
    return context.group() + subject
