"""Install the engines for `make test`: all of them with a conda tool, and else lme4 and stanli where that is possible.

The tests of whatever stays missing skip, and their summary says so.
"""

import os
import shutil
import subprocess
from functools import partial
from importlib import util

from benchmarks.rscript import r_with
from frim_bridge.engines import cmdstan_build, conda, install, packages
from frim_bridge.engines.r_installation import users_own
from frim_bridge.engines.selection import why_missing
from frim_bridge.errors import EngineError

say = partial(print, flush=True)
#: R with lme4, mgcv and survey, and what rpy2 is compiled against.
DEBIAN_PACKAGES = [
    "r-base-dev",
    "r-cran-lme4",
    "r-cran-mgcv",
    "r-cran-survey",
    "libtirpc-dev",
    "libdeflate-dev",
    "libzstd-dev",
]


def run(*command):
    print("  $", " ".join(command), flush=True)
    return subprocess.run(command, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"}).returncode == 0


def attempt(installer, *arguments):
    try:
        installer(*arguments, say)
    except EngineError as error:
        print(error)


def apt():
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    sudo = (
        not root
        and shutil.which("sudo")
        and subprocess.run(["sudo", "-n", "true"], capture_output=True).returncode == 0
    )
    if not shutil.which("apt-get") or not (root or sudo):
        return
    print(f"Installing {', '.join(DEBIAN_PACKAGES)} with apt-get", flush=True)
    prefix = [] if root else ["sudo", "-n", "env", "DEBIAN_FRONTEND=noninteractive"]
    run(*prefix, "apt-get", "update", "-qq")
    run(*prefix, "apt-get", "install", "-y", "-qq", "--no-install-recommends", *DEBIAN_PACKAGES)


def main():
    for module, requirement in (("stanli", "stanli>=0.24"), ("cmdstanpy", cmdstan_build.CMDSTANPY)):
        if util.find_spec(module) is None:
            attempt(packages.install, requirement)
    if tool := conda.find_tool():
        for engine, fault in install.set_up(install.ENGINES, True, None, say):
            say(fault or f"{engine} is ready.")
        if not r_with("survey"):
            run(*conda.install_command(tool, ["lme4"]), "r-survey")
        return
    if why_missing("lme4") or why_missing("mgcv") or not r_with("survey"):
        apt()
        if users_own():
            attempt(packages.install_rpy2)
    if cmdstan_build.needs_older_cmdstanpy():
        attempt(packages.install, cmdstan_build.OLDER_CMDSTANPY)


if __name__ == "__main__":
    main()
