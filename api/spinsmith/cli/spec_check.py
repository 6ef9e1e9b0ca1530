"""What `spinsmith run` learns of a spec before it starts a service: its faults, its digest and its workload."""

import contextlib
import gc
import hashlib
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from spinsmith import specs
from spinsmith.cli.pool_choice import Workload
from spinsmith.errors import InputError, field_error
from spinsmith.packer import Packer

if TYPE_CHECKING:
    from spinsmith_workers.framework.job import AnyJob
    from spinsmith_workers.framework.spec import FileSource

_LARGE_JOB_BYTES = 5 * 10**8
"""Beyond this, a second copy of a spec's arrays matters more than the time that it takes to collect the first."""


def checked_spec(document: dict[str, Any], folder: Path, estimate: bool) -> tuple[str, Workload]:
    """A digest of a spec and its files, and its workload. That of a campaign is known only if it is to `estimate`.

    A job's spec is checked first, so that no service starts in vain.
    """
    from spinsmith_service.files import OnDisk
    from spinsmith_workers.formats.large_file import LARGE_BYTES, LargeFile, Opener
    from spinsmith_workers.framework.spec import SpecError
    from spinsmith_workers.registry import parse_job

    sources, is_campaign = dict[str, Path | bytes](), specs.is_campaign(document)

    def keep(name: str, stream: BinaryIO) -> str:
        digest = hashlib.sha256()
        while part := stream.read(2**22):
            digest.update(part)
        reference = f"{digest.hexdigest()}/{name}"
        if isinstance(path := getattr(stream, "name", None), str) and (
            is_campaign or stream.tell() >= LARGE_BYTES
        ):
            sources[reference] = Path(path)
        elif not is_campaign:
            stream.seek(0)
            sources[reference] = stream.read()
        return reference

    def opened(reference: str) -> LargeFile:
        if reference not in sources:
            raise ValueError(f"names {Path(reference).name} as it was once uploaded; give that file's path")
        if isinstance(source := sources[reference], Path):
            return LargeFile(reference, source.stat().st_size, OnDisk(source))
        return LargeFile(reference, len(source), lambda offset, size: source[offset : offset + size])

    packed, load = Packer(folder, keep).pack(document), Workload()
    if not is_campaign:
        try:
            _refuse_what_needs_a_service(packed)
            load = _workload(parse_job(packed, Opener(opened)))
        except SpecError as error:
            raise InputError(str(error), [vars(problem) for problem in error.problems]) from None
    elif estimate:
        load = _campaigns_workload(packed, Opener(opened))
    if load.memory_bytes > _LARGE_JOB_BYTES:
        gc.collect()  # What a late import leaves behind refers to its callers' frames, and so to the arrays.
    # A campaign that other code began is begun again, so that its results are all of one release.
    text = json.dumps(packed) + (_code_of(packed) if is_campaign else "")
    return hashlib.sha256(text.encode()).hexdigest(), load


def _workload(job: "AnyJob", count: int = 1) -> Workload:
    from spinsmith_service.loading import core_hours

    hours = core_hours(job)
    return Workload(math.inf if hours is None else 3600 * hours * count, job.memory_bytes())


def _campaigns_workload(campaign: dict[str, Any], files: "FileSource") -> Workload:
    """By its first job. A fault of any sort is left for the service to tell."""
    from spinsmith_service.member_specs import member_spec
    from spinsmith_service.sweep import Sweep
    from spinsmith_workers.framework.spec import validate
    from spinsmith_workers.registry import parse_job

    with contextlib.suppress(Exception):
        sweep = validate(Sweep, campaign, files)
        name, parameters, _ = next(sweep.chains())[0]
        return _workload(parse_job(member_spec(campaign, parameters, name), files), sweep.size())
    return Workload()


def _code_of(campaign: dict[str, Any]) -> str:
    from spinsmith_workers.framework.spec import SpecError
    from spinsmith_workers.registry import code_digest

    # The service tells what is wrong with a malformed campaign.
    with contextlib.suppress(SpecError, AttributeError, TypeError):
        stated = [campaign["base"], *(campaign.get("then") or {}).values()]
        return " ".join(code_digest(spec["kind"]) for spec in stated if "kind" in spec)
    return ""


def _refuse_what_needs_a_service(document: dict[str, Any]) -> None:
    from spinsmith_workers.framework import chains

    for field, _ in chains.parents(chains.join(document)):
        raise field_error(
            f"{field}.job", "names a service's job; use `spinsmith submit`, or give the file's path"
        )
    if isinstance(document.get("scanner"), str):
        mend = "use `spinsmith submit`, or give a .yaml file such as `spinsmith scanner NAME` prints"
        raise field_error("scanner", f"is a name, which only a service knows; {mend}")
