"""Install R, lme4, the matching rpy2 and stanli where that is possible, for `make test`, and say so.

Whatever stays missing makes its tests skip with the reason.
"""

import os
import shutil
import subprocess
from functools import partial
from importlib import util

from frim_bridge.errors import EngineError
from frim_bridge.runtimes import packages, r, stan
from frim_bridge.runtimes.engines import why_missing

#: R with lme4 and mgcv, and what rpy2 is compiled against.
DEBIAN_PACKAGES = [
    "r-base-dev",
    "r-cran-lme4",
    "r-cran-mgcv",
    "libtirpc-dev",
    "libdeflate-dev",
    "libzstd-dev",
]


def run(*command):
    print("  $", " ".join(command), flush=True)
    return subprocess.run(command, env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"}).returncode == 0


def attempt(install, *arguments):
    try:
        install(*arguments, partial(print, flush=True))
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
        print(f"Cannot install R packages of the system from here. {r.INSTALL_R}")
        return
    print(f"Installing {', '.join(DEBIAN_PACKAGES)} with apt-get", flush=True)
    prefix = [] if root else ["sudo", "-n", "env", "DEBIAN_FRONTEND=noninteractive"]
    run(*prefix, "apt-get", "update", "-qq")
    run(*prefix, "apt-get", "install", "-y", "-qq", "--no-install-recommends", *DEBIAN_PACKAGES)


def main():
    if why_missing("lme4") or why_missing("mgcv"):
        apt()
        if r.find_rscript():
            attempt(packages.install_rpy2)
        r.forget_probes()
    for module, requirement in (("stanli", "stanli>=0.24"), ("cmdstanpy", stan.CMDSTANPY)):
        if util.find_spec(module) is None:
            attempt(packages.install, requirement)
    if stan.needs_older_cmdstanpy():
        attempt(packages.install, stan.OLDER_CMDSTANPY)
    for tool in ("lme4", "mgcv", "stanli", "refund", "cmdstan"):
        reason = why_missing(tool)
        print(f"{tool}: " + (f"its live tests will skip. {reason}" if reason else "ready"))


if __name__ == "__main__":
    main()
