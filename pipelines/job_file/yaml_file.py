"""Reads a YAML file strictly, into settings."""

import re
from pathlib import Path

import yaml

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.core.settings import Setting

_MAX_DEPTH = 20
_MAX_VALUES = 2_000_000
_PASTED = re.compile("[\u00a0\u200b\u202f\u2060\ufeff]|^[\u2018\u201c\u201e]")


def load_settings(path: Path) -> Setting:
    """Parses a YAML file into settings."""
    try:
        text, loader = path.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader)
        # libyaml's composer recurses in C, so depth is checked on the events first.
        nesting = 0
        for event in yaml.parse(text, Loader=loader):
            nesting += isinstance(event, yaml.CollectionStartEvent)
            nesting -= isinstance(event, yaml.CollectionEndEvent)
            if nesting > _MAX_DEPTH:
                raise FastGameError(f"{path} is nested more than {_MAX_DEPTH} levels deep.")
        root = yaml.compose(text, Loader=loader)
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
    budget = iter(range(_MAX_VALUES))

    def convert(node: yaml.Node, name: str, line: int, depth: int) -> Setting:
        setting = Setting(None, name, f"{path}, line {line + 1}", path.absolute().parent)
        if depth > _MAX_DEPTH or next(budget, None) is None:
            setting.refuse("is nested too deeply or too large. Look for an alias of itself.")
        if isinstance(node, yaml.ScalarNode):
            setting.value = node.value if node.value or node.style else None
            setting.quoted = bool(node.style)
            if not node.style and (pasted := _PASTED.search(node.value)):
                setting.refuse(
                    f"holds the character U+{ord(pasted[0]):04X}, which a word processor puts for "
                    "a space or a quote. Retype it, or put the value in plain quotes to keep it."
                )
        elif isinstance(node, yaml.SequenceNode):
            setting.value = [
                convert(item, name, item.start_mark.line, depth + 1) for item in node.value
            ]
        else:
            merged: dict[str, Setting] = {}
            own: dict[str, Setting] = {}
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    setting.refuse("has a list or a mapping where a key should be.")
                if key.value == "<<":
                    for base in convert(value, name, line, depth + 1).items():
                        merged = base.entries() | merged
                    continue
                inner = f"{name}.{key.value}" if name else key.value
                child = convert(value, inner, key.start_mark.line, depth + 1)
                if own.setdefault(key.value, child) is not child:
                    child.refuse("is given twice. Remove one.")
            setting.value = merged | own
        return setting

    return convert(root, "", 0, 0)
