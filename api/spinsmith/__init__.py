"""Design MRI sequences, RF pulses and RF shims, on this machine or on a service."""

import importlib
from typing import TYPE_CHECKING, Any

from spinsmith.client import Client
from spinsmith.errors import InputError, JobFailedError, SpinsmithError
from spinsmith.handles import Campaign, Job

if TYPE_CHECKING:
    from spinsmith.pulseq import pulse_from_events, pulse_to_events, read_pulseq, write_pulseq

__all__ = [
    "Campaign",
    "Client",
    "InputError",
    "Job",
    "JobFailedError",
    "SpinsmithError",
    "pulse_from_events",
    "pulse_to_events",
    "read_pulseq",
    "write_pulseq",
]


def __getattr__(name: str) -> Any:
    """The Pulseq functions load NumPy, which a client does without."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("spinsmith.pulseq"), name)
