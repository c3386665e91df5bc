import json
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def reference():
    """Load a file of tests/reference: trajectories computed independently of safeflow."""
    return lambda name: json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def published():
    """The folder of other people's data, which is not ours to distribute."""
    folder = ROOT.parent / "shared" / "published"
    if not folder.is_dir():
        pytest.skip("the published data sets are not in ../shared/published")
    return folder


@pytest.fixture(params=["python", "compiled"])
def engine(request):
    return request.param
