from fastgame_beam.core import Privacy
from fastgame_beam.transforms import PrivateCounts, Steps
from fastgame_beam.transforms.planning.timing import horizon_notice


def test_the_horizon_is_announced_in_its_last_tenth_and_as_what_is_left_halves():
    plan = PrivateCounts(steps=Steps("2020-01-01", "1d", 366), privacy=Privacy(1))._plan
    notices = {step: horizon_notice(plan, step - 1, step) for step in range(1, 367)}
    assert [366 - step for step, notice in notices.items() if notice] == [36, 31, 15, 7, 3, 1, 0]
    assert "ends at 2021-01-01T00:00:00Z" in notices[330]
    assert "raise `steps.count`" in notices[366]
    assert "cannot be raised" in horizon_notice(plan, 365, 366, job=False)
