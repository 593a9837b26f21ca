"""One table of the page, with its targets and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from fastgame_beam.core.prose import number

DOCS = Path(__file__).parents[2] / "docs"


@dataclass(frozen=True)
class Section:
    """`targets` says of each whether it was met."""

    header: list[str]
    rows: list[list[object]]
    targets: dict[str, bool]
    figure: Figure | None = None

    def markdown(self) -> str:
        lines: list[Sequence[object]] = [self.header, ["---"] * len(self.header), *self.rows]
        cells = [[number(v) if isinstance(v, int | float) else str(v) for v in r] for r in lines]
        return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def new_figure() -> Figure:
    return Figure(figsize=(7, 3.6), dpi=90, layout="constrained")


def rewrite_page(name: str, section: Section) -> None:
    """Replaces what stands between the section's two comments."""
    page, start, end = DOCS / "accuracy.md", f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
    before, rest = page.read_text().split(start)
    page.write_text(before + start + section.markdown() + end + rest.split(end)[1])
    if section.figure:
        (DOCS / "images").mkdir(exist_ok=True)
        section.figure.savefig(DOCS / "images" / f"accuracy-{name}.png")
