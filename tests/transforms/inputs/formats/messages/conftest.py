import pytest


@pytest.fixture
def schema_registry(monkeypatch):
    from tests.transforms.inputs.formats.messages.schema_registry import SchemaRegistry

    monkeypatch.setenv("no_proxy", "*")
    with SchemaRegistry.running() as server:
        yield server
