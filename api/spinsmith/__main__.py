"""`python -m spinsmith` is the `spinsmith` command."""

from spinsmith.cli import program

program()
