import os
from pathlib import Path

import pytest
from hypothesis import settings

from support import need

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def corpus():
    """The folder of real recordings."""
    folder = os.environ.get("RTCANCEL_CORPUS", "")
    need(folder and Path(folder).is_dir(), "set RTCANCEL_CORPUS to the folder of real recordings")
    return Path(folder).resolve()
