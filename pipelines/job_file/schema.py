"""Builds the JSON Schema of a YAML job file, so that editors can complete keys and flag typos.

It is made from the `Option` declarations that the file's readers use, so the two cannot drift
apart. A *release* is one statistic that the job publishes.

It knows each key and the type of its value. Rules that span several keys, such as that a `window`
is whole steps, are left to the readers.
"""

from pathlib import Path

from fastgame_beam.core.settings import (
    TEXT,
    Option,
    Schema,
    list_schema,
    mapping_schema,
    named_schema,
)
from fastgame_beam.core.sketches.kinds import KINDS, Kind
from fastgame_beam.pipelines.job_file.folders import OUTPUT_OPTIONS
from fastgame_beam.pipelines.job_file.input_settings import input_options
from fastgame_beam.transforms.settings.privacy import PRIVACY_OPTIONS
from fastgame_beam.transforms.settings.releases import (
    INPUT_SCHEMA,
    MAX_RELEASES,
    release_options,
    required_keys,
)
from fastgame_beam.transforms.settings.steps import STEPS_OPTIONS


def job_schema() -> Schema:
    """Returns the schema of a whole job file, in draft 7, which editors support best."""
    releases = named_schema(_release_schema()) | {"minProperties": 1, "maxProperties": MAX_RELEASES}
    output = _mapping_or(TEXT, mapping_schema(OUTPUT_OPTIONS))
    input = _mapping_or(list_schema(TEXT), mapping_schema(input_options(Path())))
    # `Option.deferred` gives a key a schema and a help text, and leaves its reading to other code.
    sections = {
        "input": Option.deferred(INPUT_SCHEMA, "Where events come from, and how to read them."),
        "steps": Option.deferred(mapping_schema(STEPS_OPTIONS), "When to release.", required=True),
        "privacy": Option.deferred(
            mapping_schema(PRIVACY_OPTIONS), "The budget, and whom it protects.", required=True
        ),
        "releases": Option.deferred(releases, "What to publish, by name.", required=True),
        "queries": Option.deferred(INPUT_SCHEMA, "Where ad hoc queries come from."),
        "output": Option.deferred(output, "The public folder."),
        "state": Option.text("The secret folder. By default, the output's path plus `-state`."),
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A fastgame-beam job file",
        **mapping_schema(sections),
        "definitions": {"input": input},
    }


def _mapping_or(short_form: Schema, mapping: Schema) -> Schema:
    """Returns a schema that accepts either a mapping or its short form, such as a bare path.

    Unlike `anyOf`, `if` lets an editor point at the wrong key within a mapping.
    """
    return {"if": {"type": "object"}, "then": mapping, "else": short_form}


def _release_schema() -> Schema:
    """A release's `kind` decides which other keys it may have."""
    return {
        "type": "object",
        "properties": {"kind": {"description": "What is measured.", "enum": sorted(KINDS)}},
        "required": ["kind"],
        "allOf": [
            {
                "if": {"properties": {"kind": {"const": name}}, "required": ["kind"]},
                "then": _kind_schema(kind),
            }
            for name, kind in sorted(KINDS.items())
        ],
    }


def _kind_schema(kind: Kind) -> Schema:
    return mapping_schema(release_options(kind)) | {"required": required_keys(kind)}
