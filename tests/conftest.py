import logging

import pytest


@pytest.fixture(autouse=True)
def undo_the_console():
    """The command takes over our logger, which would hide later tests' logs from `caplog`."""
    yield
    ours = logging.getLogger("fastgame_beam")
    ours.handlers, ours.propagate = [], True
