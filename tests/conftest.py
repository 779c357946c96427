import os
from pathlib import Path

import pytest
from hypothesis import settings

from decomposition import open_pool

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("GRIDCOORD_REFERENCE_DATA")
    if not folder:
        pytest.skip("GRIDCOORD_REFERENCE_DATA does not name the folder of published instances")
    return Path(folder)


@pytest.fixture(scope="session")
def ray_pool():
    """Two real Ray workers, started once. While it runs, pools that tests open use the same Ray."""
    with open_pool(2) as pool:
        yield pool
