"""Keys that a job reads as text can be asked for as they were written."""

from fastgame_beam.pipelines import Published
from tests.support import Project


def test_a_version_number_is_not_taken_for_the_whole_number(tmp_path):
    project = Project(
        tmp_path,
        input={"path": "in/*.avro", "time": "time", "types": {"key": "text"}},
        releases={"hits": {"kind": "counts", "key": "key", "keys": ["17.0", "17"]}},
    )
    project.add("first", [{"step": 1, "key": key} for key in ("17.0", "17.0", "17")])
    project.run()
    answers = Published(project.out).ask("hits", ["17.0", 17])
    assert [(row.query, row.estimate) for row in answers] == [("17.0", 2), ("17", 1)]
