"""What the service refuses, each with a message for the user."""


class StartError(Exception):
    """The service cannot start as it is set up."""


class OwnFaultError(Exception):
    """Spinsmith or a plug-in failed while it read a spec, which is not known to be bad."""

    @classmethod
    def of(cls, cause: Exception) -> "OwnFaultError":
        return cls(
            f"Spinsmith met a fault of its own while it read the spec ({type(cause).__name__}: {cause!s:.300}); "
            "try again, and report it if it stays"
        )


class RefusalError(Exception):
    """A request that cannot be met. Nothing was changed."""


class UnknownNameError(RefusalError):
    """There is no such job, campaign or file."""


class WrongStateError(RefusalError):
    """The job or campaign is not in a state that allows this."""


class TooLargeError(RefusalError):
    """A body or an upload is over its limit."""


class QueueFullError(RefusalError):
    """Too many jobs are waiting."""


class DiskFullError(RefusalError):
    """There is no room to store it."""

    def __init__(self) -> None:
        super().__init__("the service's disk is full; free some space or delete finished jobs, then retry")
