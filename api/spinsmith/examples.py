"""The specs that users start from."""

from importlib import resources

from spinsmith_workers import registry


def examples() -> dict[str, str]:
    """Commented YAML that needs no files: one for each kind of job, and one for a campaign."""
    campaign = (resources.files(__package__) / "campaign.yaml").read_text("utf-8")
    return {kind: registry.example(kind) for kind in registry.KINDS} | {"campaign": campaign}
