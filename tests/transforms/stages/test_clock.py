from fastgame_beam.transforms import Steps
from fastgame_beam.transforms.stages.clock import horizon_notice


def test_the_horizon_is_announced_in_its_last_tenth_and_as_what_is_left_halves():
    steps = Steps("2020-01-01", "1d", 366)
    notices = {step: horizon_notice(steps, step - 1, step) for step in range(1, 367)}
    assert [366 - step for step, notice in notices.items() if notice] == [36, 31, 15, 7, 3, 1, 0]
    assert "ends at 2021-01-01T00:00:00Z" in notices[330]
    assert "raise `steps.count`" in notices[366]
    assert "cannot be raised" in horizon_notice(steps, 365, 366, job=False)
