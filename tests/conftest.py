import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("ADAPTOR_REFERENCE_DATA")
    if not folder:
        pytest.skip("ADAPTOR_REFERENCE_DATA does not name the folder of reference measurements")
    return Path(folder)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """The default store lives in the working folder, so every test gets a new one."""
    monkeypatch.chdir(tmp_path)
