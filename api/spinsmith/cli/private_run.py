"""One job or campaign, from its spec to its saved results, on a service of its own."""

import contextlib
import gc
import logging
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from spinsmith import specs
from spinsmith.cli.lean_imports import leave_out_matplotlibs_help, put_off_fastapis_schema
from spinsmith.cli.output import note, show
from spinsmith.cli.pool_choice import chosen_pool
from spinsmith.cli.remote import wait
from spinsmith.cli.spec_check import checked_spec
from spinsmith.client import Client
from spinsmith.errors import InputError
from spinsmith.handles import Campaign, Job
from spinsmith.results_folder import SavedResult, saved_results
from spinsmith_workers.pool.compiling import on_compiling
from spinsmith_workers.pool.machine import available_cores

if TYPE_CHECKING:
    from spinsmith_service.reuse import SavedResults


def run_privately(
    document: dict[str, Any], folder: Path, out: Path, workers: int | None, as_json: bool
) -> None:
    """Run a spec whose paths start from `folder`, on a private service whose state lies in `out`."""
    with importing():
        document = specs.complete(document, folder)
        leave_out_matplotlibs_help()
        key, load = checked_spec(document, folder, estimate=workers is None)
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

                saved = _saved_in(out) if specs.is_campaign(document) else None
                service = stack.enter_context(
                    server.embedded(state, workers, with_dashboard=False, saved=saved, pool=pool)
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


def _saved_in(out: Path) -> "SavedResults":
    """The results that earlier runs have saved in a folder, as far as they are unchanged."""
    from spinsmith_service.files import Download, OnDisk
    from spinsmith_service.records import Job as JobRecord
    from spinsmith_service.reuse import EarlierResult

    results = saved_results(out)

    def find(recipe: str) -> EarlierResult | None:
        for result in filter(SavedResult.is_whole, results.get(recipe, ())):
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
