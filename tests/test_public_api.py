"""Every public name explains itself, with an example that runs."""

import doctest
import importlib
import inspect

import pytest

PUBLIC = {
    name: getattr(package, name)
    for folder in ("core", "transforms", "pipelines")
    for package in [importlib.import_module(f"fastgame_beam.{folder}")]
    for name in package.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    """It gets only the name that it describes, so it must import the rest as a user would."""
    monkeypatch.chdir(tmp_path)
    public = PUBLIC[name]
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(public, name, globs={name: public}):
        runner.run(test)
    assert ">>>" in public.__doc__
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "FastGameError"])
def test_a_docstring_names_every_argument(name):
    public = PUBLIC[name]

    arguments = inspect.signature(public).parameters.values()
    named = [
        each.name for each in arguments if each.kind != each.VAR_KEYWORD and each.name != "label"
    ]
    assert [each for each in named if f"{each}:" not in public.__doc__] == []
