"""Notes values whose meaning only a setting can settle: `1,000`, `01/02/2020`, or `$5` and `€5`.

An ambiguous value is rejected. An amount counts at its face value whatever its currency sign, since
to reject the rarer sign would let some records decide how others are read.

Left unnoticed, either would make published sums wrong. So the `observe_` functions count such
values on the workers, and the `_problems` functions turn the counts into `Problem`s, which may stop
the run. A problem's `excess` is how many more privacy units (people) it touches than the crowd of
about 100 that is needed to stop a job that has published. `NO_CROWD` means that it never does.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from fastgame_beam.core.compiled import Mask
from fastgame_beam.transforms.inputs.quality.evidence import Check, Evidence, Observer, Subject
from fastgame_beam.transforms.inputs.quality.losses import accepts_any_loss
from fastgame_beam.transforms.inputs.quality.stop_rule import NO_CROWD, Problem
from fastgame_beam.transforms.inputs.values import columns
from fastgame_beam.transforms.inputs.values.batch import Batch
from fastgame_beam.transforms.inputs.values.number_columns import CURRENCY
from fastgame_beam.transforms.inputs.values.spec import Input


def first_doubt(batch: Batch) -> str:
    """Describes the batch's first record that suggests a missing setting, or returns "".

    Call it after the batch's fields have been converted, since that is when doubts are found.
    """
    for fault in batch.faults:
        if fault.doubtful:
            return f"{batch.source}, {fault.position}: {fault.reason.rstrip('.')}."
    return next((doubt.message for doubt in batch.doubts if doubt.typical), "")


def observe_ambiguous(observer: Observer) -> None:
    """Notes the values that were rejected as ambiguous. That depends on no other record."""
    for doubt in observer.batch.doubts:
        if doubt.unread:
            rows = np.zeros(len(observer.batch), bool)
            rows[doubt.rows] = True
            observer.note_odd(Subject(Check.AMBIGUOUS, field=doubt.field), rows, "", doubt.message)


def observe_currencies(observer: Observer, field: str, read: Mask) -> None:
    """Notes the currency signs in the rows that are `read`, unless `types` names the field."""
    batch = observer.batch
    if field in dict(batch.input.types):
        return
    column = batch.stored(field)
    if not (str in set(map(type, column)) if isinstance(column, list) else columns.is_text(column)):
        return
    texts = columns.as_texts(column)
    has_sign = pc.match_substring_regex(texts, CURRENCY).fill_null(False)
    read = read & np.isfinite(batch.numbers(field))
    signed = np.flatnonzero(read & has_sign.to_numpy(zero_copy_only=False))
    signs = pc.extract_regex(texts.take(signed), f"(?P<sign>{CURRENCY})").field(0)
    coded = signs.dictionary_encode()
    for code, sign in enumerate(coded.dictionary.to_pylist()):
        rows = np.zeros(len(batch), bool)
        rows[signed[coded.indices.to_numpy() == code]] = True
        observer.note_odd(Subject(Check.CURRENCY, field=field, variant=sign), rows)


def ambiguity_problems(input: Input, evidence: Evidence) -> Iterator[Problem]:
    """Yields a problem for the first doubtful record, and for each field with ambiguous values.

    They never stop a `live` input here: a topic's records cannot be mended, so its ambiguous values
    are judged only among the other unreadable ones.
    """
    if evidence.doubt:
        yield Problem(evidence.doubt, doubtful=not input.live)
    for seen in evidence.of(Check.AMBIGUOUS).values():
        # A crowd is enough, however small a fraction of all units it is: amounts with a thousands
        # separator may be few, but they are the largest.
        excess = NO_CROWD if input.live or accepts_any_loss(input) else seen.excess()
        yield Problem(seen.examples[seen.main_cause], excess=excess)


def currency_problems(evidence: Evidence) -> Iterator[Problem]:
    """A problem for each field with two signs, which touches as many units as the rarer does."""
    excesses: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for subject, seen in evidence.of(Check.CURRENCY).items():
        excesses[subject.field][subject.variant] = seen.excess()
    for field, by_sign in excesses.items():
        if len(by_sign) > 1:
            commonest, second, *_ = sorted(by_sign, key=lambda sign: (-by_sign[sign], sign))
            yield Problem(
                f"`{field}` has amounts in both {commonest} and {second}, which would be added at "
                "face value.",
                f"Convert them, or if they add up as they stand, set `types: {{{field}: number}}`.",
                doubtful=True,
                excess=by_sign[second],
            )
