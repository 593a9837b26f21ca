"""`PrivateJoinSize`, a Beam transform that estimates a join's size, with differential privacy.

One record can match any number of others, so no fixed noise on the exact size could hide it.
Instead each side's keys are hashed into a table of counters ("cells"), the counters get noise, and
the size is estimated from the products of the two tables. The base classes build the pipeline.
"""

import functools
from typing import Unpack

from fastgame_beam.core.sketches.join import join_size
from fastgame_beam.core.sketches.sizing import Sketch
from fastgame_beam.transforms.composites.single_release import Options, SingleRelease
from fastgame_beam.transforms.inputs.elements.user_records import Field


class PrivateJoinSize(SingleRelease):
    """Publishes the private running size of a join: the pairs of events with equal keys.

    It takes a dict of `left` and `right` PCollections, bounded or not, or one PCollection whose
    records feed each side for which their key is not None. It gives a PCollection of `Answer`s in
    the global window, one at each step. Any record under `queries` in the dict asks for the size.

    A field is a dotted name, or a function of the record. Input in fixed or session windows is
    merged into one stream under one budget. Other windows could repeat a record, and are refused.

    Args:
        left: the field that holds the left side's key.
        right: that of the right side. Without it, the left is joined with itself.
        disjoint: that no event is on both sides, which halves the variance. A record that has both
            keys is then left out.
        refresh_every: saves time by reading one cell in this many at each step. The answer then
            lags by fewer than that many steps.
        sketch: a `Sketch`, with the shape of the table that keys are hashed into.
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
        >>> from fastgame_beam.transforms import PrivateJoinSize, Steps
        >>> records = [
        ...     {"at": "2024-01-01", "viewed": "tea", "bought": None},
        ...     {"at": "2024-01-02", "viewed": "tea", "bought": None},
        ...     {"at": "2024-01-02", "viewed": None, "bought": "tea"},
        ... ]
        >>> private = PrivateJoinSize(
        ...     left="viewed",
        ...     right="bought",
        ...     steps=Steps("2024-01-01", "1d", 2),
        ...     privacy=Privacy(rho=1e12),
        ...     time="at",
        ... )
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     answers = pipeline | beam.Create(records) | private
        ...     _ = answers | beam.Map(lambda row: print(row.step, row.query, round(row.estimate)))
        1 size 0
        2 size 2
    """

    def __init__(
        self,
        left: Field,
        right: Field | None = None,
        *,
        disjoint: bool = False,
        refresh_every: int = 1,
        sketch: Sketch | None = None,
        **options: Unpack[Options],
    ) -> None:
        fields = {"left": left} if right is None else {"left": left, "right": right}
        right_column = None if right is None else "right"
        design = functools.partial(
            join_size, left="left", right=right_column, refresh_every=refresh_every
        )
        super().__init__(
            "join", design, fields, options, sketch=sketch, sides=tuple(fields), disjoint=disjoint
        )
