"""Job files, the `fastgame` command, a reader of what a job has published, and Beam YAML.

The names below are the public interface. The modules behind them may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastgame_beam.pipelines.job_file.beam_yaml import YamlReleases
    from fastgame_beam.pipelines.tools.reader.published import Published

__all__ = ["Published", "YamlReleases"]

_HOMES = {"Published": "tools.reader.published", "YamlReleases": "job_file.beam_yaml"}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `fastgame --help` is instant."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
