"""Writes a figure's numbers in its unit, with no more digits than its noise leaves meaningful.

A figure is one statistic in a report: a released number, a ratio or a change. Privacy noise makes
its last digits random, and printing them would suggest a precision that it does not have.
"""

import math
import unicodedata
from dataclasses import dataclass

from fastgame_beam.core.sketches.intervals import Z_95
from fastgame_beam.pipelines.tools.figures.figure import Figure

_MOST_DECIMALS = 6
_NEXT_TO_NO_NOISE = 1e-3  # below this deviation, trailing zeros are dropped


@dataclass(frozen=True)
class Amount:
    """One row of a figure, with its 95% interval. A percentage is already multiplied by 100.

    Attributes:
        signed: whether it is a change, and so shows a plus sign.
    """

    value: float
    low: float
    high: float
    unit: str
    signed: bool

    @classmethod
    def of(cls, figure: Figure, row: int, column: int) -> "Amount":
        """Takes the value of `figure` at a `row` (a step in time) and a `column` (a key)."""
        is_fraction = figure.relative or (figure.form == "ratio" and figure.unit == "%")
        scale = 100 if is_fraction else 1
        return cls(
            scale * float(figure.value[row, column]),
            scale * float(figure.low[row, column]),
            scale * float(figure.high[row, column]),
            "%" if is_fraction else figure.unit,
            signed=figure.form == "change",
        )

    @property
    def is_shown(self) -> bool:
        """Whether there is a value to print. A hidden or missing one is NaN."""
        return not math.isnan(self.value)

    @property
    def differs_from_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    def __str__(self) -> str:
        return self._with_unit(self.value) + self._word

    @property
    def interval(self) -> str:
        return f"{self._with_unit(self.low)} to {self._with_unit(self.high)}"

    @property
    def _is_currency(self) -> bool:
        # "Sc" is Unicode's category of currency symbols, such as $ and €.
        return bool(self.unit) and unicodedata.category(self.unit[-1]) == "Sc"

    @property
    def _word(self) -> str:
        """A unit such as `miles` follows the value, and is not repeated in the interval."""
        return f" {self.unit}" if self.unit not in ("", "%") and not self._is_currency else ""

    def _with_unit(self, number: float) -> str:
        """Rounds a number to suit the interval, and adds its sign and any `%` or currency."""
        stddev = (self.high - self.low) / 2 / Z_95
        decimals = 0
        if 0 < stddev < 3:  # the last digit is then about a tenth to one deviation
            decimals = min(math.ceil(-math.log10(stddev / 3)), _MOST_DECIMALS)
        if self._is_currency and decimals == 1:
            decimals = 2
        digits = f"{abs(number):,.{decimals}f}"
        if stddev < _NEXT_TO_NO_NOISE and decimals:
            digits = digits.rstrip("0").rstrip(".")
        sign = ""
        # A number that rounds to zero has no sign.
        if round(number, decimals):
            sign = "\N{MINUS SIGN}" if number < 0 else "+" if self.signed else ""
        if self._is_currency:
            return f"{sign}{self.unit}{digits}"
        return f"{sign}{digits}%" if self.unit == "%" else f"{sign}{digits}"
