"""The `spinsmith` command, with the toy kind too."""

from spinsmith.cli import program
from spinsmith.serving import server
from tests.service import toys

if __name__ == "__main__":
    toys.register()
    server.WARM_UP_TICK = -1  # The toy needs no imports, and the real kinds' take seconds.
    program()
