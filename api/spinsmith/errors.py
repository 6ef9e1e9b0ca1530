"""What the client raises."""

from collections.abc import Mapping, Sequence


class SpinsmithError(Exception):
    """The service is away, or could not do what was asked."""


class InputError(SpinsmithError):
    """A spec, a file, an id or a token is wrong. Each of `problems` has a `field` and a `message`."""

    def __init__(self, detail: str, problems: Sequence[Mapping[str, str]] = ()) -> None:
        self.problems = [dict(problem) for problem in problems]
        lines = [": ".join(filter(None, (p["field"], p["message"]))) for p in problems]
        super().__init__("\n".join(lines) or detail)


class NotFoundError(InputError):
    """The service has nothing of that name."""


class JobFailedError(SpinsmithError):
    """A job that was waited for has failed or was cancelled."""


class AwayError(SpinsmithError):
    """The service does not answer, and may do so later."""


def field_error(field: str, message: str) -> InputError:
    """The error of one field of a spec."""
    return InputError(message, [{"field": field, "message": message}])
