"""`python -m dmlib`."""

from dmlib.cli import main

main(prog_name="dmlib")
