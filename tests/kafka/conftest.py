import os

import pytest


@pytest.fixture(autouse=True)
def inside_the_stack():
    if "STACK_DIR" not in os.environ:
        pytest.fail("These tests need the broker of deploy/stack. Run `make test-kafka`.")
