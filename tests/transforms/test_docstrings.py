"""`help` on a public transform names every argument, and shows an example."""

import inspect

import pytest

from fastgame_beam import transforms
from fastgame_beam.pipelines import YamlReleases
from fastgame_beam.transforms.composite_arguments import SharedOptions
from fastgame_beam.transforms.composites.single_release import Options

NAMES = [name for name in transforms.__all__ if name.startswith("Private")]


def arguments_of(public):
    if public is YamlReleases:
        return {*arguments_of(transforms.PrivateReleases), "error_handling"} - {"unit"}
    named = set(inspect.signature(public).parameters)
    if "options" not in named:
        return named
    shared = SharedOptions if public is transforms.PrivateReleases else Options
    return named - {"options"} | set(shared.__annotations__)


@pytest.mark.parametrize(
    "public", [*(getattr(transforms, name) for name in NAMES), transforms.Unit, YamlReleases]
)
def test_the_docstring_explains_exactly_the_arguments(public):
    listed, example = inspect.getdoc(public).split("\nArgs:\n")[1].split("\nExamples:\n")
    explained = {line.split(":")[0].strip() for line in listed.splitlines() if line[4:5].strip()}
    assert explained == arguments_of(public)
    assert 'beam.Pipeline("FnApiRunner")' in example
