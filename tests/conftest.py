from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real claims. They are licensed apart from the project, so they may be absent."""
    if not DATA.is_dir():
        pytest.skip("the real claims files are not beside the project")
    return DATA
