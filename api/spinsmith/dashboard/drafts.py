"""The specs with which a form opens when it follows from an earlier job or campaign."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

from fastapi import APIRouter, Request

from spinsmith.dashboard.editor import as_text
from spinsmith.dashboard.forms import export_label, kind_form
from spinsmith.dashboard.results import result_of
from spinsmith.http.inputs import in_turn, service_of
from spinsmith_service.errors import UnknownNameError
from spinsmith_service.member_specs import EXPORT_OF
from spinsmith_service.records import Job
from spinsmith_service.service import Service
from spinsmith_service.summary import guide_of
from spinsmith_workers import registry
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.guide import FollowUp
from spinsmith_workers.framework.spec import Problem, SpecError

FieldPath = list[str | int]
_AGAIN = "Run again with changes"

router = APIRouter()


@router.get("/jobs/{id}/again")
def repeat_draft(request: Request, id: str) -> dict[str, Any]:
    """A job's spec, which states any default or scanner that has changed since, so that it means what it meant."""
    service = service_of(request)
    job = service.store.job(id)
    document = _migrated(service.loader.spec(job), job) | ({"tags": job.tags} if job.tags else {})
    if EXPORT_OF in document:
        fault = "this job has no spec until the job that it exports has succeeded"
        raise SpecError(Problem("", f"{fault}; to change it now, run its campaign again"))
    return {"heading": _AGAIN} | _draft(service, document, service.store.scanners_of(job))


@router.get("/campaigns/{id}/again")
def repeat_campaign_draft(request: Request, id: str) -> dict[str, Any]:
    """The same for a campaign."""
    service = service_of(request)
    document = service.store.document("campaign", id)
    for step, job in {job.step: job for job in service.store.members(id)}.items():
        holder, key = (document["then"], step) if step else (document, "base")
        if EXPORT_OF not in holder[key]:  # The rest of such a spec is written anew.
            holder[key] = _migrated(holder[key], job)
    return {"heading": _AGAIN} | _draft(service, document, service.store.scanners("campaign", id))


@router.get("/jobs/{id}/export")
async def export_draft(request: Request, id: str) -> dict[str, Any]:
    """The spec that exports a job's result, and the labels of the steps that can follow that."""
    service = service_of(request)

    def draft() -> dict[str, Any]:
        try:
            document, files = registry.export_spec(result_of(service, service.store.job(id)))
        except ValueError as error:
            raise SpecError(Problem("", str(error))) from None
        document, asks = chains.from_job(document, id, files), []
        if {"weights", "excitation"} <= document.keys():
            document["excitation"] = document["excitation"] or {"flip_deg": _open_flip_deg(service, document)}
            asks = ["excitation.flip_deg"]
        then = [follow_up.label for follow_up in guide_of(document["kind"]).follow_ups]
        return {
            "heading": export_label(document["kind"]),
            "text": as_text(document),
            "asks": asks,
            "then": then,
        }

    return await in_turn(request, draft)


@router.get("/jobs/{id}/steps/{step}")
async def follow_up_draft(request: Request, id: str, step: int) -> dict[str, Any]:
    """The spec of one of a job's follow-ups, and the fields that its user has to fill in."""
    service = service_of(request)

    def draft() -> dict[str, Any]:
        job = service.store.job(id)
        follow_ups = guide_of(job.kind).follow_ups
        if not 0 <= step < len(follow_ups):
            raise UnknownNameError(f"a {job.kind} job has no such next step")
        follow_up = follow_ups[step]
        name = f"{job.name:.150}: {follow_up.label.lower():.40}" if job.name else None
        document = chains.from_job(dict(follow_up.spec), id, job.artifacts or None)
        document |= {key: value for key, value in [("name", name), ("tags", job.tags)] if value}
        document |= _carried(service, job, follow_up)
        # The factor of the old maps is part of their unit, so the new ones start with it.
        asked = {key: value for key, value in service.loader.spec(job).items() if key in follow_up.asks}
        replaced = {key: value for key, value in asked.items() if isinstance(value, dict)}
        about = {"heading": follow_up.label, "asks": follow_up.asks, "replaced": replaced}
        return about | _draft(service, document, service.store.scanners_of(job))

    return await in_turn(request, draft)


def _migrated(document: dict[str, Any], job: Job) -> dict[str, Any]:
    with contextlib.suppress(SpecError):  # Its plug-in is gone.
        return registry.migrated_spec(document, job.spec_version)
    return document


def _draft(service: Service, document: dict[str, Any], copies: Mapping[str, Any]) -> dict[str, Any]:
    """The text, with the `copies` of scanners that have changed or are gone, and the way back to their names."""
    saved, offers = service.scanners.all(), dict[str, list[dict[str, Any]]]()
    with contextlib.suppress(SpecError):  # Its plug-in is gone.
        spec = document if "kind" in document else document["base"]
        if "scanner" not in registry.job_type(spec.get("kind")).spec_type.model_fields:
            spec.pop("scanner", None)  # Such a kind lets a name pass, but no description.
    for holder, path in list(_scanner_places(document, [])):
        if (name := holder[path[-1]]) in copies and saved.get(name) != copies[name]:
            holder[path[-1]] = copies[name]
            offers.setdefault(name, []).extend([{"path": path, "value": name}] * (name in saved))
    return {"text": as_text(document), "offers": offers}


def _scanner_places(node: Any, path: FieldPath) -> Iterator[tuple[Any, FieldPath]]:
    """Where a spec or a sweep names a scanner: the mapping or list that holds the name, and the name's path."""
    items = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for key, child in items:
        if isinstance(child, dict | list):
            yield from _scanner_places(child, [*path, key])
        elif isinstance(child, str):
            fields = [step for step in [*path, key] if isinstance(step, str) and step != "choices"]
            if fields[-1:] == ["scanner"]:
                yield node, [*path, key]


def _carried(service: Service, job: Job, follow_up: FollowUp) -> dict[str, Any]:
    """What a job states, or has worked out, of the fields that its follow-up takes over."""
    own = stated = _migrated(service.loader.spec(job), job)
    with contextlib.suppress(SpecError):  # It waits for another job's files.
        own = chains.split(service.loader.load_stored(job).spec.model_dump(mode="json", exclude_unset=True))
    name = stated.get("scanner")
    if isinstance(name, str) and own.get("scanner") == service.store.scanners_of(job).get(name):
        own["scanner"] = name
    # An export holds the problem of the design that it writes, but may move its slices.
    design = dict(own["design"]) if isinstance(own.get("design"), dict) else {}
    if any(own.get("slice_offsets_mm", ())):
        design.pop("slice_centres_mm", None)
    values = {key: value for part in (design, own) for key, value in part.items() if value is not None}
    wanted = registry.job_type(follow_up.spec["kind"]).spec_type.model_fields.keys() - follow_up.spec.keys()
    return {key: values[key] for key in follow_up.carries if key in values and key in wanted}


def _open_flip_deg(service: Service, document: dict[str, Any]) -> Any:
    """The flip angle of a shim's export, which the form states: left open, it would change with the maps' unit."""
    # A drive in volts needs the scanner's reference, on which the flip angle does not depend.
    for reference in {}, {"reference_voltage_v": 100}:
        with contextlib.suppress(SpecError):
            flip = service.loader.load(document | reference, {}).spec.excitation.flip_deg
            digits = 10 ** (2 - math.floor(math.log10(flip)))
            return math.floor(round(flip * digits, 6)) / digits  # Rounded up, it could break a limit.
    [section] = (field for field in kind_form(document["kind"]).fields if field.key == "excitation")
    return next(field.default for field in section.fields if field.key == "flip_deg")
