"""What a slow call from Python shows. No test waits for the clock: the work waits until its line is there."""

import io
import sys
import threading

import pytest

import frim_bridge as fb
from frim_bridge.system import progress
from tests.support import quick, small_table


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.shown = lambda: is_terminal, threading.Event()

    def flush(self):
        if "Sampling 1/4" in self.getvalue():
            self.shown.set()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delenv(progress.SWITCH)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0.001)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_slow_call_names_its_step(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal))

    @progress.shows_progress
    def work():
        progress.report_progress("Sampling", 1, 4)
        return stream.shown.wait(60)

    assert work()
    assert "work: Sampling 1/4, " in stream.getvalue()
    assert stream.getvalue().endswith(" \r" if is_terminal else " s\n")


def test_a_fit_and_its_questions_are_watched_unless_that_is_switched_off(monkeypatch):
    heard = set()
    monkeypatch.setattr(progress._StatusLine, "listen", lambda line, label, *_: heard.add((line.name, label)))
    fit = quick(small_table(), method="calibrated")
    fit.predict(), fit.summaries("peak")
    assert {("frim", "Calibrating"), ("predict", "Bands"), ("summaries", "Draws")} <= heard
    heard.clear()
    monkeypatch.setenv(progress.SWITCH, "0")
    fit.predict()
    assert not heard


def test_the_samplers_count_never_goes_back():
    heard = []
    with progress.reporting_to(lambda label, done, total: label == "Sampling" and heard.append(done / total)):
        # Here the chains adapt their proposals differently, and so do not stay in step.
        simulation = fb.simulate(80, 5, 100, case=2, covariates=True, missing=0.25, seed=1)
        fb.frim(simulation.formula, simulation.data, engine="native", seed=1)
    assert len(heard) > 4
    assert heard == sorted(heard)
    assert heard[-1] == 1


def test_a_quick_call_is_silent_and_leaves_no_thread(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 3600)
    with pytest.raises(fb.DataError):
        fb.frim("y ~ absent", small_table())
    assert not capsys.readouterr().err
    assert not any(isinstance(thread, progress._StatusLine) for thread in threading.enumerate())


def test_a_command_that_reports_nothing_says_that_it_is_working():
    heard = threading.Event()
    with progress.reporting_even_silence_to(lambda *_: heard.set()):
        assert heard.wait(60)


def test_a_warning_points_at_the_users_line():
    data = small_table()
    with pytest.warns(fb.FrimWarning, match="no data") as caught:
        quick(data.assign(y=data["y"].mask((data["id"] == 1) & (data["visit"] == 1))))
    assert caught[0].filename.endswith("support.py")
