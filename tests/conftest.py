import logging

import pytest

from benchmarks.flights import flights, write_avro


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
