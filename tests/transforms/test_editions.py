"""A job keeps the edition that it began under, and only one that is surely new gets the latest."""

import json
import shutil

import apache_beam as beam
import pytest
from apache_beam.testing.test_stream import TestStream as Stream

from fastgame_beam.core import FastGameError, Privacy
from fastgame_beam.core.version import VERSION
from fastgame_beam.pipelines.job_file.job import read_job
from fastgame_beam.pipelines.runs.fixed_settings import read_alike
from fastgame_beam.pipelines.runs.resume import load_checkpoint
from fastgame_beam.transforms import Output, PrivateCounts, PrivateReleases, Steps
from fastgame_beam.transforms.inputs.elements import user_records
from tests.support import ROOT, Project
from tests.transforms.stages.by_hand import Stages

OPTIONS = {"steps": Steps("1970-01-01", "1s", 3), "privacy": Privacy(1)}


def single(**options):
    return PrivateCounts("key", ["a"], **OPTIONS, **options)


def several(**options):
    releases = {"hits": {"kind": "counts", "key": "key", "keys": ["a"]}}
    return PrivateReleases(releases, **OPTIONS, **options)


@pytest.fixture
def applied_edition(monkeypatch):
    """Applies a composite, and gives the edition under which it would read records."""
    seen, convert = [], user_records.RecordsToEvents

    def watched(name, plan, feeds, fields, reading, *more):
        assert plan.edition == reading.edition
        seen.append(plan.edition)
        return convert(name, plan, feeds, fields, reading, *more)

    monkeypatch.setattr(user_records, "RecordsToEvents", watched)

    def apply(composite, *, bounded=False):
        _ = beam.Pipeline("FnApiRunner") | (beam.Create([{}]) if bounded else Stream()) | composite
        return seen[-1]

    return apply


@pytest.mark.slow
@pytest.mark.parametrize("make", [single, several])
def test_a_composite_gets_the_latest_edition_only_if_it_is_surely_new(
    make, applied_edition, tmp_path, key_file, caplog
):
    assert applied_edition(make(), bounded=True) == 2
    assert applied_edition(make(output=Output(tmp_path / "out"))) == 2
    assert applied_edition(make(edition=2)) == 2
    assert applied_edition(make(edition=1)) == 1
    assert "edition" not in caplog.text
    assert applied_edition(make()) == 1
    assert applied_edition(make(key_file=key_file), bounded=True) == 1
    assert caplog.text.count("pass `edition=2`") == 2


@pytest.mark.slow
@pytest.mark.parametrize("make", [single, several])
@pytest.mark.parametrize("edition", [1, 2])
def test_a_stream_keeps_the_edition_of_its_output(make, edition, applied_edition, tmp_path):
    output = Output(tmp_path)
    (tmp_path / "manifest.json").write_text(json.dumps(make(edition=edition)._plan.manifest()))
    assert applied_edition(make(output=output)) == edition
    with pytest.raises(FastGameError, match=f"was begun under edition {edition}"):
        applied_edition(make(output=output, edition=3 - edition))


@pytest.mark.parametrize("edition", [1, 2])
def test_beam_state_refuses_another_edition(edition):
    stages = Stages(single(edition=edition))
    stages.release(1)
    with pytest.raises(FastGameError, match="differ from those that made its Beam state"):
        Stages(single(edition=3 - edition), stages.save()).release(2)


def test_a_manifest_has_the_least_format_that_can_describe_it():
    old, new = (single(edition=edition)._plan.manifest() for edition in (1, 2))
    assert (old["format_version"], old.get("edition")) == (1, None)
    assert (new["format_version"], new["edition"], new["library_version"]) == (3, 2, VERSION)


def test_a_job_file_that_an_earlier_release_began_reads_every_input_under_edition_1(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/folders-2-fastgame.zip", tmp_path)
    job, commit = load_checkpoint(read_job(tmp_path / "job.yaml"))
    assert job.queries
    assert {job.plan.edition, *(input.edition for input in job.inputs)} == {1}
    assert all(read_alike(source, commit) for source in job.sources)


@pytest.mark.parametrize(("edition", "listed"), [(1, ("SHOP", "a")), (2, ("a",))])
def test_every_road_reads_a_file_of_keys_under_its_edition(tmp_path, edition, listed):
    (file := tmp_path / "keys.csv").write_text("SHOP\na\n")
    release = {"kind": "counts", "key": "shop", "keys": {"file": str(file)}}
    plans = [
        read_job(Project(tmp_path, releases={"hits": release}).file).in_edition(edition).plan,
        PrivateReleases({"hits": release}, edition=edition, **OPTIONS)._plan,
        PrivateCounts("shop", file, edition=edition, **OPTIONS)._plan,
    ]
    assert [plan.releases[0].release.sketch.keys for plan in plans] == [listed] * 3


@pytest.mark.parametrize("edition", [1, 2])
def test_a_composites_file_of_keys_may_call_its_column_key(tmp_path, edition):
    (file := tmp_path / "keys.csv").write_text("key,note\na,first\n")
    plan = PrivateCounts("shop", file, edition=edition, **OPTIONS)._plan
    assert plan.releases[0].release.sketch.keys == ("a",)


def test_keys_are_those_given_at_construction_under_either_edition():
    listed = ["a"]
    plain = PrivateCounts("shop", listed, **OPTIONS)
    product = PrivateCounts(["x", "y"], {"x": iter("a"), "y": iter("b")}, **OPTIONS)
    listed.append("later")
    keys = [
        each._settled(bounded=True).releases[0].release.sketch.keys for each in (plain, product)
    ]
    assert keys == [("a",), ('["a","b"]',)]
