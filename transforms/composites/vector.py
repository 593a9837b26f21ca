"""`PrivateVectorSum`, a Beam transform that adds up vectors, with differential privacy.

A vector, such as a gradient, is scaled down if it is longer than `max_norm`, since noise can hide
only a bounded contribution. Answers come at the end of each step, such as a day. The class only
declares the statistic: its base classes build the pipeline.
"""

from collections.abc import Iterable
from typing import Unpack

from fastgame_beam.core.sketches.kinds import Design, Terms
from fastgame_beam.core.sketches.vector import vector_sum
from fastgame_beam.transforms.composites.single_release import Options, SingleRelease, reusable
from fastgame_beam.transforms.inputs.elements.user_records import Field


class PrivateVectorSum(SingleRelease):
    """Publishes the private running sum of each record's vector, clipped in L2 norm.

    It takes a PCollection of records, bounded or not, and gives a PCollection of `Answer`s in the
    global window: one for each entry at each step. For ad hoc queries, pass a dict of `events` and
    timestamped `queries`. A query is the number of an entry.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        vector: the field that holds `size` numbers, or a mapping from entry to number.
        size: required. How many entries a vector has.
        max_norm: required. The public L2 norm to which each vector is clipped.
        entries: those to publish at every step; by default all.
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
        >>> from fastgame_beam.core import Privacy
        >>> from fastgame_beam.transforms import PrivateVectorSum, Steps
        >>> records = [
        ...     {"at": "2024-01-01", "gradient": [3, 4]},
        ...     {"at": "2024-01-02", "gradient": {1: 50}},
        ... ]
        >>> private = PrivateVectorSum(
        ...     vector="gradient",
        ...     size=2,
        ...     max_norm=10,
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 0 3
        1 1 4
        2 0 3
        2 1 14
    """

    def __init__(
        self,
        vector: Field,
        *,
        size: int,
        max_norm: float,
        entries: Iterable[int] | None = None,
        **options: Unpack[Options],
    ) -> None:
        entries = reusable(entries)

        def design(terms: Terms) -> Design:
            return vector_sum(terms, "vector", size, max_norm, entries)

        super().__init__("vector", design, {"vector": vector}, options)
