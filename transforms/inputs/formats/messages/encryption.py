"""Tells from a schema's rules whether producers encrypt a field that the job reads.

With Confluent's client-side encryption, a message still fits its schema, but a field holds
ciphertext that differs from one message to the next. If that field identifies the person to
protect, each message would seem to come from a new person, and the limit on what one person may add
to the counts would not hold. As a key or in a filter, it would match nothing. So a job reads no
message of such a schema.

A rule of the type `ENCRYPT` names tags, and applies to the fields that carry one. A field gets tags
in the schema itself, or from a pattern in the schema's metadata. `ENCRYPT_PAYLOAD` applies to the
whole message.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError

INLINE_TAGS = "confluent:tags"  # the attribute of a field in Avro and in JSON Schema
_WILDCARDS = {"**": ".*", "*": "[^.]*", "?": "[^.]"}


class UnusableSchemaError(FastGameError):
    """A valid schema whose messages cannot be counted until the operator changes something."""


class TaggedField(NamedTuple):
    """A field's full name, as patterns of tags spell it, and the tags in its declaration."""

    full_name: str
    inline_tags: frozenset[str]

    @classmethod
    def declared(cls, full_name: str, declaration: Mapping[str, Any]) -> "TaggedField":
        """From a field's declaration in Avro or in JSON Schema."""
        tags = declaration.get(INLINE_TAGS)
        return cls(full_name, frozenset(map(str, tags if isinstance(tags, list) else ())))


@dataclass(frozen=True)
class Encryption:
    """What a schema's rules encrypt. By default, nothing.

    Attributes:
        whole_payload: Whether a rule encrypts each message as a whole.
        field_rules: The tags of each rule that encrypts fields. A rule with none takes any field.
        tag_patterns: From the schema's metadata, patterns of full names and the tags they give.
    """

    whole_payload: bool = False
    field_rules: tuple[frozenset[str], ...] = ()
    tag_patterns: tuple[tuple[str, frozenset[str]], ...] = ()

    @classmethod
    def from_registry(cls, answer: Mapping[str, Any]) -> "Encryption":
        """From the `ruleSet` and the `metadata` that a registry gives beside a schema."""
        rule_set = answer.get("ruleSet") or {}
        rules = [*(rule_set.get("domainRules") or ()), *(rule_set.get("encodingRules") or ())]
        whole_payload = False
        field_rules = []
        for rule in rules:
            if rule.get("disabled"):
                continue
            kind = str(rule.get("type")).upper()
            if kind == "ENCRYPT_PAYLOAD":
                whole_payload = True
            elif kind == "ENCRYPT":
                field_rules.append(frozenset(rule.get("tags") or ()))
        patterns = (answer.get("metadata") or {}).get("tags") or {}
        tag_patterns = tuple((pattern, frozenset(tags)) for pattern, tags in patterns.items())
        return cls(whole_payload, tuple(field_rules), tag_patterns)

    def check_payload(self) -> None:
        """Refuses a schema whose messages are encrypted as a whole."""
        if self.whole_payload:
            raise UnusableSchemaError(
                "has a schema whose rules encrypt the whole message, and this job cannot decrypt "
                "it. Read a topic that holds the messages decrypted"
            )

    def check_path(self, path: str, fields: Iterable[TaggedField]) -> None:
        """Refuses a schema that encrypts one of `fields`, which lie on the way to `path`."""
        if self.field_rules and any(map(self._encrypts, fields)):
            raise UnusableSchemaError(
                f"has a schema whose rules encrypt `{path}`, so equal values would not look equal. "
                "Use a field that is not encrypted, such as a pseudonym, or read a topic that "
                "holds this one decrypted"
            )

    def _encrypts(self, field: TaggedField) -> bool:
        tags = set(field.inline_tags)
        for pattern, given in self.tag_patterns:
            if _matches(pattern, field.full_name):
                tags |= given
        return any(not rule_tags or rule_tags & tags for rule_tags in self.field_rules)


def _matches(pattern: str, full_name: str) -> bool:
    """`*` and `?` stay within one part of a dotted name, and `**` crosses parts."""
    pieces = re.split(r"(\*\*|\*|\?)", pattern.replace("**.*", "**"))
    expression = "".join(_WILDCARDS.get(piece) or re.escape(piece) for piece in pieces)
    return re.fullmatch(expression, full_name) is not None
