"""Run a compiled Stan program through cmdstanpy, in a folder of its own, so that it can be stopped."""

import logging
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import psutil

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.system.parallel import checkpoint

#: CmdStan's default may be as few as six.
DIGITS = 10
#: Each variable's draws, and each chain's divergences and hits of the largest tree depth.
Sampled = tuple[list[FloatArray], IntArray, IntArray]


def silence() -> None:
    """cmdstanpy prints its own log unless it finds a handler. What matters in it reaches the user as warnings."""
    log = logging.getLogger("cmdstanpy")
    if not log.handlers:
        log.addHandler(logging.NullHandler())


def sample(
    executable: Path, data: Mapping[str, object], variables: Sequence[str], options: Mapping[str, object]
) -> Sampled:
    """The draws of `variables`, chain after chain, and each chain's divergences and hits of the largest tree depth."""
    import cmdstanpy

    silence()
    with tempfile.TemporaryDirectory(prefix="frim-stan-") as folder, ThreadPoolExecutor(1) as thread:
        data_file = str(Path(folder) / "data.json")
        cmdstanpy.write_stan_json(data_file, data)
        model = cmdstanpy.CmdStanModel(exe_file=executable)
        run = thread.submit(model.sample, data_file, output_dir=folder, sig_figs=DIGITS, show_progress=False, **options)
        try:
            while not wait([run], timeout=0.2).done:
                checkpoint()
        except BaseException:
            _stop_chains(run, folder)
            raise
        fit = run.result()
        return [fit.stan_variable(name) for name in variables], fit.divergences, fit.max_treedepths


def _stop_chains(run: Future[object], folder: str) -> None:
    """cmdstanpy would go on to start the chains that are waiting, so end each one as it appears."""
    while not wait([run], timeout=0.05).done:
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if any(folder in word for word in child.cmdline()):
                    child.kill()
