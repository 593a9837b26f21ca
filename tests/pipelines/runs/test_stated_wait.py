"""A wait for units is a private test with a cost of its own, which readers must be told of."""

from fastgame_beam.pipelines import Published
from tests.support import START, Project


def test_the_manifest_states_the_wait_from_when_it_is_added_and_for_good(tmp_path):
    steps = {"start": START, "every": "1d", "count": 8}
    project = Project(tmp_path, steps=steps)
    project.add("all", [{"step": step, "key": "a"} for step in (1, 2, 3)] * 300)
    stated = []
    for step, wait in enumerate(({}, {"wait_for": {"units": 100}}, {}), 1):
        project.change(steps=steps | wait)
        project.run(step)
        stated.append("epsilon = 0.5 more" in Published(project.out).manifest["guarantee"])
    assert stated == [False, True, True]
    assert project.series("a") == [300, 600, 900]
