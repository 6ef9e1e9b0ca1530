"""Kinds of job in other packages, found through their entry points and checked before anything relies on them."""

import dataclasses
import hashlib
import importlib
import inspect
import json
import re
import sys
import typing
from dataclasses import dataclass
from importlib import metadata, resources

from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.job import AnyJob, Job
from spinsmith_workers.framework.source_digest import source_digest
from spinsmith_workers.framework.spec import Spec, SpecError, validate

GROUP = "spinsmith.kinds"
_NAME = re.compile(r"[a-z][a-z0-9_-]{0,59}")  # A kind's name goes into keys, addresses and commands.


class PluginError(Exception):
    """A plug-in cannot be used. The message names its package and the fault."""


@dataclass(frozen=True)
class Plugin:
    """A kind that has passed the checks, and the package that it came from."""

    job_type: type[AnyJob]
    example: str
    package: str
    version: str
    digest: str
    """Of its code, as that was when it was loaded."""


LOADED: dict[str, Plugin] = {}
"""Faults are not kept, so that a plug-in which is mended or installed later is found without a restart."""


def entries() -> dict[str, list[metadata.EntryPoint]]:
    """The entry points of the installed packages, by kind. This imports none of them."""
    found: dict[str, list[metadata.EntryPoint]] = {}
    for package in {
        each.name: each for each in reversed(list(metadata.distributions())) if _offers(each)
    }.values():
        for entry in package.entry_points.select(group=GROUP):
            found.setdefault(entry.name, []).append(entry)
    return dict(sorted(found.items()))


def _offers(package: metadata.Distribution) -> bool:
    """`metadata.entry_points` would fail for all packages if one had a malformed list."""
    try:
        return bool(package.entry_points.select(group=GROUP))
    except (TypeError, ValueError, OSError):
        return False


def find(kind: str) -> Plugin | None:
    """The plug-in of that name, None if no package offers one, or a `PluginError`."""
    if kind not in LOADED and (offers := entries().get(kind)):
        if len(offers) > 1:
            raise PluginError(f"{kind!r} is offered by {origin(offers)}; uninstall all but one")
        try:
            LOADED[kind] = _load(offers[0])
        except (Exception, SystemExit) as error:
            fault = error if isinstance(error, PluginError) else f"{type(error).__name__}: {error}"
            raise PluginError(
                f"the plug-in {kind!r} of {origin(offers)} is broken ({fault!s:.500}); mend or uninstall it"
            ) from error
    return LOADED.get(kind)


def origin(offers: list[metadata.EntryPoint]) -> str:
    """The packages of some entry points, with their versions."""
    return " and ".join(sorted(f"{entry.dist.name} {entry.dist.version}" for entry in offers if entry.dist))


def versions(kind: str) -> dict[str, str]:
    """The package of a kind that is in use, and its version; nothing for a built-in kind."""
    return {LOADED[kind].package: LOADED[kind].version} if kind in LOADED else {}


def _load(entry: metadata.EntryPoint) -> Plugin:
    assert entry.dist is not None
    if not _NAME.fullmatch(entry.name):
        raise PluginError("a kind's name should be small letters, digits and hyphens")
    importlib.invalidate_caches()
    job = entry.load()
    if not (inspect.isclass(job) and issubclass(job, Job)):
        raise PluginError(f"{entry.value} should be a subclass of spinsmith.plugin.Job")
    _check_class(job, entry.name)
    example = _example(job)
    try:
        validate(job.spec_type, read_document(example.encode()), _no_file)
    except (SpecError, ValueError) as error:
        raise PluginError(f"its example is no valid spec: {error}") from None
    # An installer lists each file with its digest. Of an editable install it lists none.
    code = source_digest(entry.module.partition(".")[0]) + (entry.dist.read_text("RECORD") or "")
    return Plugin(
        job, example, entry.dist.name, entry.dist.version, hashlib.sha256(code.encode()).hexdigest()
    )


def _check_class(job: type[AnyJob], kind: str) -> None:
    if inspect.isabstract(job):
        raise PluginError(f"{job.__name__} lacks the methods {', '.join(sorted(job.__abstractmethods__))}")
    spec = getattr(job, "spec_type", None)
    if not (inspect.isclass(spec) and issubclass(spec, Spec)):
        raise PluginError(f"{job.__name__}.spec_type should be a subclass of spinsmith.plugin.Spec")
    if typing.get_args(spec.model_fields["kind"].annotation) != (kind,):
        raise PluginError(f'{spec.__name__} should have the field `kind: Literal["{kind}"]`')
    if not dataclasses.is_dataclass(getattr(job, "state_type", None)):
        raise PluginError(f"{job.__name__}.state_type should be a dataclass")
    if not isinstance(job.guide, Guide) or not isinstance(job.export_kind, str | None):
        raise PluginError(f"{job.__name__}.guide should be a Guide, and its export_kind a kind's name")
    # All kinds share /openapi.json and /v1/kinds, which one kind without JSON would take down.
    json.dumps([spec.model_json_schema(), dataclasses.asdict(job.guide)], allow_nan=False)


def _example(job: type[AnyJob]) -> str:
    if job.example is not None:
        return inspect.cleandoc(job.example) + "\n"
    package = sys.modules[job.__module__].__package__
    if not package or not (file := resources.files(package) / "example.yaml").is_file():
        raise PluginError(f"it has no example; set {job.__name__}.example, or put an example.yaml beside it")
    return file.read_text("utf-8")


def _no_file(name: str) -> bytes:
    raise ValueError("names a file, which an example must do without")
