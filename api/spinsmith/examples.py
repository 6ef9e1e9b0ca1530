"""The specs that users start from."""

from importlib import resources

from spinsmith_workers import registry

_FOLDER = resources.files("spinsmith_workers") / "examples"


def examples() -> dict[str, str]:
    """Commented YAML that needs no files: one for each kind of job, and one for a campaign."""
    paths = {name: _FOLDER / f"{name}.yaml" for name in [*registry.KINDS, "campaign"]}
    return {name: path.read_text("utf-8") for name, path in paths.items() if path.is_file()}
