"""Job files, the `fastgame` command, and a reader of what a job has published.

`Published` is the public interface. The modules behind it may change.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastgame_beam.pipelines.tools.reader.published import Published

__all__ = ["Published"]


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `fastgame --help` is instant."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from fastgame_beam.pipelines.tools.reader.published import Published

    return Published
