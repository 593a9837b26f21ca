"""Reads a YAML file strictly, into a tree of `Setting`s: values that know their name and line.

An ordinary loader would turn the country code NO into False, and silently keep the last of two
equal keys, such as two privacy budgets. Here every scalar stays text until its reader asks for a
type, and a repeated key is refused.
"""

import re
from pathlib import Path

import yaml

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Setting

_MAX_DEPTH = 20
_MAX_VALUES = 2_000_000  # aliases can make a small file stand for a huge one
# What a word processor leaves in pasted text: special or invisible spaces, or a curly opening
# quote.
_PASTED = re.compile("[\u00a0\u200b\u202f\u2060\ufeff]|^[\u2018\u201c\u201e]")


def load_settings(path: Path) -> Setting:
    """Parses a YAML file. Each setting knows its line, for refusals."""
    return _Converter(path).convert(_parse(path), name="", line=0, depth=0)


def _parse(path: Path) -> yaml.Node:
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        text = path.read_bytes()
        # libyaml's composer recurses in C, so depth is checked on the events first.
        depth = 0
        for event in yaml.parse(text, Loader=loader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > _MAX_DEPTH:
                raise FastGameError(f"{path} is nested more than {_MAX_DEPTH} levels deep.")
        root: yaml.Node | None = yaml.compose(text, Loader=loader)
    except OSError as error:
        raise FastGameError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<byte string>", ', "at ").split())
        raise FastGameError(
            f"{path} is not valid YAML: {problem}. Save it as UTF-8, and use plain spaces "
            "to indent and after colons."
        ) from None
    if root is None:
        raise FastGameError(f"{path} is empty. `fastgame init FILE` writes a job to start from.")
    return root


class _Converter:
    """Turns the nodes of one file into settings, and counts them."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder = path.absolute().parent
        self._values = 0

    def convert(self, node: yaml.Node, name: str, line: int, depth: int) -> Setting:
        """Converts a node and all below it. `name` is its dotted path, and `line` counts from 0."""
        setting = Setting(None, name, f"{self._path}, line {line + 1}", self._folder)
        self._values += 1
        if depth > _MAX_DEPTH or self._values > _MAX_VALUES:
            setting.refuse("is nested too deeply or too large. Look for an alias of itself.")
        if isinstance(node, yaml.ScalarNode):
            _fill_scalar(setting, node)
        elif isinstance(node, yaml.SequenceNode):
            setting.value = [
                self.convert(item, name, item.start_mark.line, depth + 1) for item in node.value
            ]
        else:
            setting.value = self._entries(setting, node, line, depth + 1)
        return setting

    def _entries(
        self, mapping: Setting, node: yaml.Node, line: int, depth: int
    ) -> dict[str, Setting]:
        """Converts a mapping's entries. Its own keys win over those that it merges in with `<<`."""
        merged: dict[str, Setting] = {}
        stated: dict[str, Setting] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                mapping.refuse("has a list or a mapping where a key should be.")
            if key.value == "<<":
                for base in self.convert(value, mapping.name, line, depth).items():
                    merged = base.entries() | merged
                continue
            name = f"{mapping.name}.{key.value}" if mapping.name else key.value
            child = self.convert(value, name, key.start_mark.line, depth)
            if key.value in stated:
                child.refuse("is given twice. Remove one.")
            stated[key.value] = child
        return merged | stated


def _fill_scalar(setting: Setting, node: yaml.ScalarNode) -> None:
    """Gives `setting` the node's text. An empty value with no quotes stays None."""
    setting.quoted = bool(node.style)
    if node.value or setting.quoted:
        setting.value = node.value
    if not setting.quoted and (pasted := _PASTED.search(node.value)):
        setting.refuse(
            f"holds the character U+{ord(pasted[0]):04X}, which a word processor puts for "
            "a space or a quote. Retype it, or put the value in plain quotes to keep it."
        )
