"""A counted file is cut into the same records when it is read for a new release."""

from tests.support import START, Project

HITS = {"kind": "counts", "key": "term", "keys": ["tea"]}
BY_COUNTRY = {"kind": "counts", "key": "country", "keys": ["DE"], "from_reserve": 0.25}


def test_no_record_becomes_the_header_of_a_file_that_lacks_a_new_column(tmp_path):
    project = Project(
        tmp_path,
        input={"path": "in", "time": "t"},
        steps={"start": START, "every": "1d", "count": 40_000},
        privacy={"rho": 1e12, "reserve": 0.25},
        releases={"hits": HITS},
    )
    (tmp_path / "in").mkdir()
    rows = ["2020-01-01,tea", "2020-01-02,|t|term|country|", *["2020-01-02,tea"] * 1000]
    (tmp_path / "in/old.csv").write_text("\n".join(["t,term", *rows, ""]))
    project.run(1)
    (tmp_path / "in/new.csv").write_text("t,term,country\n2020-01-02,tea,DE\n")
    project.change(releases={"hits": HITS, "by_country": BY_COUNTRY})
    project.run(2)
    assert project.series("tea", "hits") == [1, 1002]
    assert project.series("DE", "by_country") == [1]
