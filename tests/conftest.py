import os
import re
from pathlib import Path

import pytest

from frim_bridge.system.collector import spare_full_collections

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_configure():
    spare_full_collections()
    # What a test prints must not depend on how long it takes.
    os.environ["FRIM_PROGRESS"] = "0"


def why_missing(tool):
    from benchmarks import rscript
    from frim_bridge.engines import selection

    if tool in rscript.PACKAGES:
        return None if rscript.r_with(tool) else "no R has this package"
    return selection.why_missing(tool)


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        for tool in marker.args:
            if reason := why_missing(tool):
                # CI installs every engine, so there a test that cannot find one has found a fault.
                (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {tool}: {reason}")


def pytest_terminal_summary(terminalreporter):
    reasons = [str(report.longrepr) for report in terminalreporter.stats.get("skipped", [])]
    if tools := [found[1] for reason in reasons if (found := re.search(r"Skipped: needs (\w+):", reason))]:
        terminalreporter.write_line(
            f"Skipped {len(tools)} live tests for want of {', '.join(sorted(set(tools)))}. "
            "To get them, put micromamba, mamba or conda on the PATH and run `make test` again."
        )


@pytest.fixture
def fresh_trials():
    """The engines are looked for afresh in this test, and again after it."""
    from frim_bridge.engines.selection import forget_trials

    forget_trials()
    yield
    forget_trials()


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the folder of real data, ../shared/data, is absent")
    return SHARED_DATA
