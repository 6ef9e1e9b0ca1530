"""The specs that users start from."""

from importlib import resources

from spinsmith.errors import InputError
from spinsmith_workers import registry
from spinsmith_workers.framework.spec import SpecError


def example(name: str) -> str:
    """Commented YAML that needs no files, for a kind of job or for "campaign". It imports no other plug-in."""
    if name == "campaign":
        return (resources.files(__package__) / "campaign.yaml").read_text("utf-8")
    try:
        return registry.example(name)
    except SpecError as error:
        raise InputError(str(error), [vars(problem) for problem in error.problems]) from None


def examples() -> dict[str, str]:
    """The example of each kind of job that can run, and of a campaign."""
    return {name: example(name) for name in [*registry.kinds(), "campaign"]}
