import pytest

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.job_file.yaml_file import load_settings


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
    return load_settings(tmp_path / "job.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_stay_as_they_are_written(tmp_path, encoding):
    job = load(tmp_path, 'keys: [NO, ON, 007, 1e3, null, 12:30, é, "a\u00a0b"]\r\n', encoding)
    expected = ["NO", "ON", "007", "1e3", "null", "12:30", "é", "a\u00a0b"]
    assert [key.text() for key in job["keys"].items()] == expected


def test_a_merge_yields_to_the_mappings_own_keys(tmp_path):
    job = load(tmp_path, "a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3e2}")
    assert (job["b"]["x"].integer(), job["b"]["y"].integer()) == (1, 300)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("rho: 1\nrho: 2", "line 2: rho: is given twice"),
        ("roh: 1", "unknown key. Did you mean `rho`"),
        ("rho:", "has no value"),
        ("rho: 0,5", "not a finite number"),
        ("rho: .inf", "not a finite number"),
        ("rho: FILL_IN", "rho: is still FILL_IN"),
        ("rho: a\u00a0b", r"U\+00A0"),
        ("rho: \u201ca\u201d", r"U\+201C"),
        ("rho:\n\ta: 1", "not valid YAML"),
        ("rho: &a [*a]", "nested too deeply"),
        pytest.param("- " * 10**6, "levels deep", id="deep"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(FastGameError, match=rf"job\.yaml.*{message}"):
        load(tmp_path, text).allow("rho")["rho"].number()
