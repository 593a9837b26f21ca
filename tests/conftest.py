import logging
import os

import pytest

from benchmarks.flights import flights, write_avro
from tests.support import KEY


@pytest.fixture(autouse=True)
def undo_the_console():
    """The command takes over our logger, which would hide later tests' logs from `caplog`."""
    yield
    ours = logging.getLogger("fastgame_beam")
    ours.handlers, ours.propagate = [], True


@pytest.fixture(scope="session")
def some_flights(tmp_path_factory):
    path = tmp_path_factory.mktemp("flights") / "flights.avro"
    write_avro(flights().take(list(range(0, flights().num_rows, 100))), path)
    return path


@pytest.fixture
def key_file(tmp_path):
    (tmp_path / "key").write_bytes(KEY)
    return tmp_path / "key"


def pytest_runtest_setup(item):
    if item.get_closest_marker("prism") and "PRISM" not in os.environ:
        pytest.fail("Beam would download Prism for this test. Run `make test-prism`.")
