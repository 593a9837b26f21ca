import pytest

from fastgame_beam.core.threads import in_threads


def test_results_keep_their_order():
    assert [*in_threads(abs, range(0, -50, -1))] == [*range(50)]
    assert not [*in_threads(abs, ())]


@pytest.mark.parametrize(("zero", "error"), [(4, ZeroDivisionError), (9, KeyError)])
def test_the_earliest_error_comes_after_the_results_before_it(zero, error):
    def items():
        yield from range(5)
        raise KeyError

    results = []
    with pytest.raises(error):
        for result in in_threads(lambda n: 1 / (n - zero), items()):
            results.append(result)
    assert len(results) == min(zero, 5)
