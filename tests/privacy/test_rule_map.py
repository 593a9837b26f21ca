"""The functions and tests that docs/privacy.md names for each rule exist."""

import ast
import re

import pytest

from tests.support import ROOT

SECTION = (ROOT / "docs/privacy.md").read_text().partition("## The nine rules")[2]
RULES = re.split(r"(?m)^\d\. ", SECTION)[1:]


def named_in(rule):
    """Pairs of a path and a dotted name."""
    entries = (re.findall("`([^`]+)`", entry) for entry in re.split(r"(?m)^ +- ", rule)[1:])
    return [(path, name) for path, *names in entries for name in names]


def defined_in(node, prefix=""):
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.ClassDef):
            yield prefix + child.name
            yield from defined_in(child, f"{prefix}{child.name}.")


def names_of(path):
    return set(defined_in(ast.parse((ROOT / path).read_text())))


@pytest.mark.parametrize("number", range(1, 10))
def test_a_rule_names_source_that_exists_and_all_of_its_checks(number):
    named = named_in(RULES[number - 1])
    assert [(path, name) for path, name in named if name not in names_of(path)] == []
    assert any(not path.startswith("tests/") for path, _ in named)
    checks = {
        n for n in names_of("tests/privacy/test_rules.py") if re.fullmatch(rf"rule_{number}_\w+", n)
    }
    assert checks
    assert checks <= {name for _, name in named}
