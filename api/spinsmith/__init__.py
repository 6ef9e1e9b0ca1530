"""Design MRI sequences, RF pulses and RF shims, on this machine or on a service."""

from spinsmith.client import Client
from spinsmith.errors import InputError, JobFailedError, SpinsmithError
from spinsmith.handles import Campaign, Job

__all__ = ["Campaign", "Client", "InputError", "Job", "JobFailedError", "SpinsmithError"]
