import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.datasets.nhanes import download, files, people
from tests.datasets import nhanes_files

MINUTES = nhanes_files.minutes()


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    root = tmp_path_factory.mktemp("survey")
    nhanes_files.write_physionet(root / "1.0.1", MINUTES)
    nhanes_files.write_cdc(root / "cdc", MINUTES)
    return root


@pytest.fixture
def server(survey, tmp_path, monkeypatch):
    """A copy of the survey on loopback: its address, its folder, and the paths that were asked for."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    folder, asked = shutil.copytree(survey, tmp_path / "site"), []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}", folder, asked
        site.shutdown()


@pytest.mark.parametrize("layout", ["1.0.1", "cdc"])
def test_both_layouts_give_the_papers_preparation(survey, layout, monkeypatch):
    monkeypatch.setattr(files, "ROWS_PER_CHUNK", 7000)
    cohort = fb.nhanes.load(survey / layout)
    rows = MINUTES.query("SEQN in (1, 4) and 2 <= PAXDAYM <= 8 and PAXDAYM != 4 and minute % 10 == 0")
    expected = np.log1p(rows["PAXMTSM"].where((rows["PAXMTSM"] >= 0) & (rows["PAXQFM"] == 0)))
    assert expected.isna().any() and (expected == 0).any()
    np.testing.assert_allclose(cohort.data["log_mims"], expected)
    assert cohort.data["weekday"].cat.codes.tolist() == (rows["PAXDAYWM"] - 1).tolist()
    assert cohort.exclusions["people"].tolist() == [4, 4, 4, 3, 3, 2]
    assert cohort.exclusions["days"].tolist() == [36, 28, 20, 18, 18, 12]
    assert cohort.excluded.query("id == 2 and day == 2")["step"].item() == "younger than 60"


def test_each_step_can_be_turned_off(survey):
    nothing = fb.nhanes.Preparation(False, False, False, min_wear=0, min_days=0, min_age=0, log=False, every=1)
    data = fb.nhanes.load(survey / "cdc", nothing).data.dropna()
    np.testing.assert_allclose(data["mims"], MINUTES.query("PAXMTSM >= 0")["PAXMTSM"])
    assert len(fb.nhanes.Preparation(first_minute=True).minutes) == 145


@pytest.mark.parametrize("name", ["cdc/PAXMIN_G.xpt", "1.0.1/csv/nhanes_1440_PAXMTSM.csv.xz"])
def test_a_truncated_file(survey, tmp_path, name):
    path = shutil.copytree(survey, tmp_path / "copy") / name
    path.write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(fb.DataError, match="truncated"):
        fb.nhanes.load(tmp_path / "copy" / name.split("/")[0])


def test_downloads_are_cached_and_checked(server, tmp_path):
    address, site, asked = server
    folder = fb.nhanes.download_physionet(tmp_path / "cache", base_url=address)
    assert fb.nhanes.load(folder).curves.n_visits == 12 and len(asked) == 5
    fb.nhanes.download_physionet(folder, base_url=address)
    assert len(asked) == 5
    (site / "1.0.1/subject-info.csv").write_text("changed")
    with pytest.raises(fb.DataError, match="checksum"):
        fb.nhanes.download_physionet(tmp_path / "other", base_url=address)
    assert not (tmp_path / "other/subject-info.csv").exists()
    (site / "1.0.1/SHA256SUMS.txt").write_text("<html>Sign in</html>")
    with pytest.raises(fb.DataError, match="login"):
        fb.nhanes.download_physionet(tmp_path / "third", base_url=address)
    with pytest.raises(fb.DataError, match="404"):
        fb.nhanes.download_physionet(tmp_path / "fourth", base_url=address, version="9")


def test_a_damaged_cdc_file_in_the_cache_is_fetched_again(server, tmp_path):
    address, _, asked = server
    fetch = partial(fb.nhanes.download_cdc, tmp_path / "cache", cycles=["G"], base_url=f"{address}/cdc")
    (fetch() / "DEMO_G.xpt").write_text("damaged")
    assert fb.nhanes.load(fetch()).curves.n_visits == 12
    assert len(asked) == 4


@pytest.mark.parametrize("changed", [False, True])
def test_a_broken_download_resumes_unless_the_file_has_changed(tmp_path, monkeypatch, changed):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    versions, starts = [np.random.default_rng(seed).bytes(400_000) for seed in (0, int(changed))], []

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            content = versions[len(starts)]
            tag = f'"{content[:8].hex()}"'
            starts.append(int(self.headers["Range"][6:-1]) if self.headers["If-Range"] == tag else 0)
            self.send_response(206 if starts[-1] else 200)
            self.send_header("ETag", tag)
            self.send_header("Content-Length", len(content) - starts[-1])
            self.end_headers()
            self.wfile.write(content[starts[-1] :] if len(starts) > 1 else content[:300_000])

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        fetch = partial(download._fetch, f"http://127.0.0.1:{site.server_port}/big.xpt", tmp_path, None, False)
        with pytest.raises(fb.DataError, match="goes on from where"):
            fetch()
        assert not (tmp_path / "big.xpt").exists() and fetch().read_bytes() == versions[1]
        site.shutdown()
    assert (starts[1] > 250_000) != changed and not list(tmp_path.glob("*.part"))


def test_the_real_sample(shared_data):
    with pytest.warns(fb.FrimWarning, match="no nhanes_1440_PAXPREDM"):
        cohort = fb.nhanes.load(shared_data, fb.nhanes.Preparation(min_age=0))
    expected = pd.read_csv(shared_data / "nhanes_long.csv.gz").sort_values(["id", "day", "minute"])
    np.testing.assert_allclose(cohort.data["log_counts"], expected["log_counts"], atol=1e-4)
    assert cohort.data["weekday"].tolist() == expected["weekday"].tolist()


def test_the_papers_stated_rule_on_the_whole_survey(shared_data):
    days = pd.read_csv(shared_data / "nhanes_wear_by_day.csv.gz").rename(
        columns={"SEQN": "id", "PAXDAYM": "day", "non_flag_wear": "worn"}
    )
    _, table = fb.nhanes.select_days(days.join(people.read_people(shared_data), on="id"))
    assert table[["people", "days"]].iloc[-1].tolist() == [2980, 20367]
