"""Speed and memory, each as a ratio to something else measured in the same run."""

from typing import NamedTuple


class Ratio(NamedTuple):
    """`ours / theirs`, which should be at most `target`, or with `at_least` at least that."""

    work: str
    beside: str
    ours: float
    theirs: float
    unit: str
    target: float | None = None
    at_least: bool = False

    def row(self) -> str:
        ratio = self.ours / self.theirs
        goal = ""
        if self.target is not None:
            met = ratio >= self.target if self.at_least else ratio <= self.target
            goal = f"{'≥' if self.at_least else '≤'} {self.target:g}{'' if met else ', **missed**'}"
        ours, theirs, shown = (
            f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (self.ours, self.theirs, ratio)
        )
        measured = f"{ours} against {theirs} {self.unit}"
        return f"| {self.work} | {self.beside} | {measured} | {shown} | {goal} |"
