"""Matplotlib without the help texts that it writes while it is imported."""

from typing import Any


def leave_out_matplotlibs_help() -> None:
    """For a process that only draws. Call it before `matplotlib.figure` is imported.

    Matplotlib inspects each class of artist to list its properties in docstrings, which takes longer than all the
    rest of its import. If a release renames these two functions, the import is only slow again.
    """
    from matplotlib import artist

    module: Any = artist
    module.kwdoc = lambda _: ""
    module.Artist._update_set_signature_and_docstring = classmethod(lambda _: None)
