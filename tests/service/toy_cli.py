"""The `spinsmith` command, with the toy kind too."""

from spinsmith.cli import main
from tests.service import toys

if __name__ == "__main__":
    toys.register()
    main()
