"""`python -m frim_bridge` is the `frim` command."""

from frim_bridge.cli import main

main()
