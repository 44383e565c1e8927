import os
from pathlib import Path

import pytest

from frim_bridge.cli.console import spare_full_collections

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
# CI installs these, so there a test that cannot find one has found a fault.
REQUIRED_IN_CI = {"lme4", "mgcv", "stanli"}


def pytest_configure():
    spare_full_collections()


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        from frim_bridge.runtimes.engines import why_missing

        for tool in marker.args:
            if reason := why_missing(tool):
                stop = pytest.fail if os.environ.get("CI") and tool in REQUIRED_IN_CI else pytest.skip
                stop(reason)


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the folder of real data, ../shared/data, is absent")
    return SHARED_DATA
