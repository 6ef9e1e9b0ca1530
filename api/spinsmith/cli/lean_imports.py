"""Libraries without the documentation that they prepare while they are imported, which nobody reads in a run."""

import importlib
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


def put_off_fastapis_schema() -> None:
    """Import FastAPI, but have its models of an OpenAPI document built on first use."""
    from pydantic import BaseModel

    usual = BaseModel.model_config
    BaseModel.model_config = usual | {"defer_build": True}
    try:
        importlib.import_module("fastapi")
    finally:
        BaseModel.model_config = usual
