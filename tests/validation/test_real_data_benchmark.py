import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks import real_curves, real_data
from benchmarks.baselines import gaussian_process


def test_each_visit_is_judged_once_while_its_subject_keeps_others():
    subject = np.array([0, 1, 1, 2, 2, 2, 2, 2, 2, 2, 3, 3, 1])
    fold = real_data.assign_folds(subject, 3)
    assert fold[0] == -1 and np.bincount(fold[1:]).tolist() == [4, 4, 4]
    assert all(set(subject[fold != number]) == set(subject) for number in range(3))


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A server of made-up photometry in the original's layout."""
    simulation, served = fb.simulate(6, 5, 40, seed=1), tmp_path / "served"
    served.mkdir()
    table = pd.DataFrame(simulation.curves.values).add_prefix("photometry.").assign(id=simulation.curves.subject)
    table.to_csv(served / "binary.csv", index=False)
    checksum = hashlib.sha256((served / "binary.csv").read_bytes()).hexdigest()
    monkeypatch.setitem(real_curves.FILES, "photometry", ("cues.csv", "binary.csv", checksum))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setattr(real_curves, "SOURCES", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


def test_an_empty_folder_is_enough(source, tmp_path, capsys):
    options = ["--hidings", "1", "--jobs", "1", "--journal", str(tmp_path / "journal")]
    real_data.main([str(tmp_path / "data"), "photometry", *options])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " gap " in line]
    crps = {row[2]: float(row[4]) for row in rows}
    assert crps["FRIM"] < crps["other visits"] and crps["FRIM"] < crps["Gaussian process"]


def test_a_changed_source_is_refused(source, tmp_path):
    (source / "binary.csv").write_text("id,photometry.1")
    with pytest.raises(SystemExit, match="could not be fetched"):
        real_data.main([str(tmp_path / "data"), "photometry"])


def test_the_gaussian_process_covers_curves_that_are_one():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*2 * [np.arange(40)]))
    values = rng.multivariate_normal(np.zeros(40), np.exp(-lags / 6) + 0.1 * (lags == 0), 600)
    data = real_curves.DataSet(values, np.arange(600) // 30, "gaussian", 8)
    hidden = real_data.hide(data, 1, at_end=False)
    draws = gaussian_process(np.where(hidden, np.nan, values), data.subject, 200, rng)
    # Each of about 300 stretches counts as at least one independent trial.
    assert real_data.scores_of(draws, values, hidden, data.subject)["cover95"] == pytest.approx(
        0.95, abs=3 * np.sqrt(0.95 * 0.05 / 300)
    )


def test_the_journal_resumes(tmp_path, monkeypatch):
    ran, journal = [], tmp_path / "journal.jsonl"
    monkeypatch.setattr(real_data, "run_task", lambda _, task: (task, ran.append(task.number) or {"rmse": task.number}))
    tasks = [real_data.Task("dti", "gap", "FRIM", number, "code") for number in range(3)]
    real_data.run_tasks(tmp_path, tasks[:2], journal, 1)
    journal.write_text(journal.read_text()[:-10])
    assert real_data.run_tasks(tmp_path, tasks, journal, 1)["rmse"].tolist() == [0, 1, 2]
    assert ran == [0, 1, 1, 2]
