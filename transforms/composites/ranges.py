"""`PrivateRangeCounts`, a Beam transform for differentially private counts of records in ranges.

A rectangle is a range in each of up to three numeric fields, such as delays of over an hour. Noise
is added to counters for a hierarchy of intervals, and each rectangle is answered from those, so
asking for more rectangles costs no more privacy. The base classes build the pipeline.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from fastgame_beam.core.sketches.dimension import Dimension
from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.ranges import range_counts
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.transforms.composites.single_release import Options, SingleRelease, reusable
from fastgame_beam.transforms.inputs.elements.user_records import Field


class PrivateRangeCounts(SingleRelease):
    """Publishes private running counts of the records in rectangles.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each named rectangle at each step. For ad hoc queries, pass a dict of
    `events` and timestamped `queries`. A query is a rectangle, or a pair of a name and a rectangle.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        dimensions: a `Dimension` for each of one to three numeric fields, by the field's name. A
            record outside their bounds is left out.
        queries: the rectangles to publish at every step, by name. Each maps dimensions to a
            half-open `(low, high)`. None leaves an end open, and a dimension not named is whole.
        basis: `"haar"`, or the paper's `"dyadic"`, which has more error.
        sketch: a `Sketch`, with the shape of the hashed levels of a large domain.
        steps: required. The `Steps` at whose ends answers are released.
        privacy: required. The `Privacy` budget, all of which this transform spends.
        unit: a `Unit`, to protect all that one person does. Without it, one event is protected.
        sign: a field that holds +1 to insert an event, or -1 to delete one.
        time: a field that holds the event's time, in place of its Beam timestamp.
        time_unit: of a time that is a number; by default `"s"`.
        time_format: a `strptime` pattern, for a time that is text but not ISO 8601.
        timezone: of a time that names none; by default UTC.
        id: a field, or a list of them, that names a record, so that a repeat counts once.
        output: an `Output` folder, to which each step is also written, once.
        key_file: the path of a noise key, which makes the noise repeatable. Never use one key for
            two streams. Without it, keys are drawn on the workers and kept in Beam state.
        edition: 1 or 2: the version of the rules for reading input and for noise, which a running
            pipeline cannot change. Give a new pipeline 2, and 1 to one that began without it. The
            default is 2 only if it is surely new: no `key_file`, and bounded input or an empty
            `output`.
        name: the `release` of its answers; by default its kind.
        window: such as `"7d"`, for answers over that long in place of running ones.
        allowance: the number of events that a unit may add in every period, or `"auto"` to choose
            that privately from the data. It replaces the allowance of `unit`, which must have one.
        cells_per_key: how many adjacent cells share a Beam key. It changes no answer.

    Examples:
        This rho makes the noise negligible. Real data needs one such as 0.5.

        >>> import apache_beam as beam
        >>> from fastgame_beam.core import Dimension, Privacy
        >>> from fastgame_beam.transforms import PrivateRangeCounts, Steps
        >>> records = [
        ...     {"at": "2024-01-01", "delay": 5},
        ...     {"at": "2024-01-02", "delay": 90},
        ... ]
        >>> private = PrivateRangeCounts(
        ...     dimensions={"delay": Dimension(0, 128, bins=128)},
        ...     queries={"late": {"delay": (60, None)}},
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 late 0
        2 late 1
    """

    def __init__(
        self,
        dimensions: Mapping[str, Dimension],
        queries: Mapping[str, Mapping[str, Sequence[float | None]]] | None = None,
        *,
        basis: str = "haar",
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        dimensions, queries = reusable(dimensions), reusable(queries)
        # Each field is read into an internal column named "dimension <name>". `design` points the
        # release at those columns; its None says that there is no key field.
        fields: dict[str, Field] = {f"dimension {name}": name for name in dimensions}

        def design(terms: Terms) -> Design:
            by_name = range_counts(terms, dimensions, queries, basis)
            return replace(by_name, fields=[(None, tuple(fields))])

        super().__init__("ranges", design, fields, options, sketch=sketch)
