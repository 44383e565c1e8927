# frim-bridge with its reference engines: lme4, refund and CmdStan.
#   micromamba create -f environment.yml    (or: mamba env create, conda env create)
#   micromamba activate frim-bridge
name: frim-bridge
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12  # the newest for which rpy2 is built with R 4.3
  - r-base=4.3  # refund is built for no later R
  - rpy2
  - r-lme4
  - r-refund>=0.1_36  # for mfpca.face's pve2 and npc2
  - cmdstan=2.39  # the one that the tests run; cmdstanpy 2 needs 2.37 or later
  - numba  # from here, so that pip has no reason to replace the NumPy that rpy2 brings
  - pip
  - pip:
      - .[stan]
