"""One job or campaign, from its spec to its saved results, on a service of its own."""

import contextlib
import gc
import hashlib
import json
import logging
import math
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import typer

from spinsmith import specs
from spinsmith.cli.lean_imports import leave_out_matplotlibs_help, put_off_fastapis_schema
from spinsmith.cli.output import note, show
from spinsmith.cli.pool_choice import Workload, chosen_pool
from spinsmith.cli.remote import wait
from spinsmith.client import Client
from spinsmith.errors import InputError, field_error
from spinsmith.handles import Campaign, Job
from spinsmith.results_folder import SavedResult, saved_results
from spinsmith_workers.pool.compiling import on_compiling
from spinsmith_workers.pool.machine import available_cores

if TYPE_CHECKING:
    from spinsmith_service.reuse import Shelf
    from spinsmith_workers.framework.job import AnyJob
    from spinsmith_workers.framework.spec import FileSource

_LARGE_JOB_BYTES = 5 * 10**8
"""Beyond this, a second copy of a spec's arrays matters more than the time that it takes to collect the first."""


def run_privately(
    document: dict[str, Any], folder: Path, out: Path, workers: int | None, as_json: bool
) -> None:
    """Run a spec whose paths start from `folder`, on a private service whose state lies in `out`."""
    with importing():
        document = specs.complete(document, folder)
        leave_out_matplotlibs_help()
        key, load = _checked(document, folder, estimate=workers is None)
    state = out / ".spinsmith"
    is_new = not state.exists()
    try:
        state.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"--out: {out} cannot be written ({error.strerror}); choose another folder"
        ) from None
    refusal, spare_cores = None, (workers or available_cores()) - 1
    try:
        with contextlib.ExitStack() as stack:
            with importing():
                workers, pool = stack.enter_context(chosen_pool(workers, load))  # Before any thread starts.
                stack.enter_context(_showing_waits(state, _first_kind(document), spare_cores))
                put_off_fastapis_schema()
                from spinsmith.serving import server

                shelf = _shelf(out) if specs.is_campaign(document) else None
                service = stack.enter_context(
                    server.embedded(state, workers, with_dashboard=False, shelf=shelf, pool=pool)
                )
                client = stack.enter_context(Client(service.url, service.token))
            submit = client.submit_campaign if specs.is_campaign(document) else client.submit
            try:
                item = submit(document, folder=folder, idempotency_key=key)
            except InputError as error:
                refusal = error
            else:
                can_go_on = _finish(client, item, out, as_json)
    except KeyboardInterrupt:
        note("Interrupted. Repeat the command to go on from the last checkpoint.")
        raise typer.Exit(130) from None
    if refusal:
        if is_new:
            shutil.rmtree(state, ignore_errors=True)
            with contextlib.suppress(OSError):
                out.rmdir()
        raise refusal
    if can_go_on:
        note(f"The work so far is kept in {state}. Mend the cause, and repeat the command to go on.")
    else:
        shutil.rmtree(state, ignore_errors=True)
    raise typer.Exit(item.state != "succeeded")


def _shelf(out: Path) -> "Shelf":
    """The results that earlier runs have saved in a folder, as far as they are unchanged."""
    from spinsmith_service.files import Download, OnDisk
    from spinsmith_service.records import Job as JobRecord
    from spinsmith_service.reuse import EarlierResult

    saved = saved_results(out)

    def find(recipe: str) -> EarlierResult | None:
        for result in filter(SavedResult.is_whole, saved.get(recipe, ())):
            files = {n: Download(s.size_bytes, OnDisk(result.path / n)) for n, s in result.files.items()}
            with contextlib.suppress(ValueError):  # Its record is damaged.
                return EarlierResult(JobRecord.model_validate(result.job), files)
        return None

    return find


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Imports make much that stays and little garbage. Searching it takes a fifth of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def _showing_waits(state: Path, kind: str, spare_cores: int) -> Iterator[None]:
    """The private service logs nothing, but a job that waits for memory or for the compiler would seem to hang."""
    from spinsmith_service.dispatcher import memory_log

    memory_log.addHandler(handler := _Notes())
    try:
        tell = partial(note, "Compiling the kernels for this processor. Later runs skip this.")
        with on_compiling(state, tell, kind, spare_cores):
            yield
    finally:
        memory_log.removeHandler(handler)


def _first_kind(document: dict[str, Any]) -> str:
    """Of a job, or of a campaign's first step. The service tells what is wrong with a malformed campaign."""
    spec = document.get("base") if specs.is_campaign(document) else document
    return str(spec.get("kind")) if isinstance(spec, dict) else ""


def _checked(document: dict[str, Any], folder: Path, estimate: bool) -> tuple[str, Workload]:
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

    packed, load = specs.Packer(folder, keep).pack(document), Workload()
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


def _finish(client: Client, item: Job | Campaign, out: Path, as_json: bool) -> bool:
    """Save and show the results. Says whether a job stopped short of its result, so that its checkpoint counts."""
    # An interrupted run of another spec may have left its job here, or have cancelled this one.
    for job in list(client.jobs()):
        if not job.finished and item.id not in (job.id, job.status["campaign"]):
            job.cancel()
    counts = item.status["counts"] if isinstance(item, Campaign) else {item.state: 1}
    if counts.get("failed") or counts.get("cancelled"):
        item.retry()
    wait(item, as_json)
    saved = (isinstance(item, Campaign) or item.artifacts) and item.fetch(out)
    show(item, as_json, out if saved else None)
    return _stopped_short(client, item)


def _stopped_short(client: Client, item: Job | Campaign) -> bool:
    """A job that failed with files ran to its end, and its design breaks a limit."""
    jobs = client.jobs(campaign=item.id) if isinstance(item, Campaign) else [item]
    return any(not job.artifacts for job in jobs)
