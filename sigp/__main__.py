"""`python -m sigp`."""

from sigp.cli import main

main()
