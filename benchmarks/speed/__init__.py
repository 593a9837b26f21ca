"""Speed and memory, each as a ratio to something else measured in the same run."""

from typing import NamedTuple


class Ratio(NamedTuple):
    """`ours / theirs`, which should be at most `target`, or with `at_least` at least that."""

    work: str
    beside: str
    ours: float
    theirs: float
    unit: str
    target: float
    at_least: bool = False

    def row(self) -> str:
        ratio = self.ours / self.theirs
        met = ratio >= self.target if self.at_least else ratio <= self.target
        ours, theirs, shown = (
            f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (self.ours, self.theirs, ratio)
        )
        return (
            f"| {self.work} | {self.beside} | {ours} against {theirs} {self.unit} | {shown} | "
            f"{'≥' if self.at_least else '≤'} {self.target:g}{'' if met else ', **missed**'} |"
        )
