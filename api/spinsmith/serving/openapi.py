"""The OpenAPI document. It is made on first use, because the kinds' schemas import their kernels."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi.responses import JSONResponse
from pydantic.json_schema import models_json_schema

from spinsmith_service.sweep import Sweep
from spinsmith_workers import registry
from spinsmith_workers.formats.documents import read_document
from spinsmith_workers.framework.spec import Section

_OPEN = ("/healthz", "get"), ("/readyz", "get"), ("/v1/session", "post")
_SWEEP_EXAMPLE = {
    "name": "Budget against precision",
    "base": {"kind": "sequence-design"},
    "grid": {"search.evaluations": [2000, 8000]},
    "seeds": [0, 1, 2],
    "rank_by": "cost",
}


def serve_document(app: FastAPI) -> None:
    """Replace FastAPI's own route, which would hold up all other requests while the document is made."""
    app.router.routes[:] = [route for route in app.routes if getattr(route, "path", "") != "/openapi.json"]
    app.get("/openapi.json", include_in_schema=False)(lambda: JSONResponse(_describe(app)))


def _describe(app: FastAPI) -> dict[str, Any]:
    """FastAPI's document, plus the bodies that the routes read themselves."""
    kinds = registry.kinds()
    if app.openapi_schema and app.state.described_kinds == kinds:
        return app.openapi_schema
    document = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    from spinsmith.dashboard.forms import kind_form

    specs = [registry.job_type(kind).spec_type for kind in kinds]
    models: list[type[Section]] = [*specs, Sweep]
    references, definitions = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/spec.{model}"
    )
    for kind, spec in zip(kinds, specs, strict=True):
        everyday = {"kind", *(path.split(".")[0] for path in kind_form(kind).first), "scanner"}
        name = references[spec, "validation"]["$ref"].rpartition("/spec.")[2]
        for key, field in definitions["$defs"][name]["properties"].items():
            field |= {} if key in everyday else {"x-advanced": True}
    components = document["components"]
    components["schemas"] |= {f"spec.{name}": schema for name, schema in definitions["$defs"].items()}
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}, {}]
    for path, method in _OPEN:
        document["paths"][path][method]["security"] = []
    any_spec = {"anyOf": [references[spec, "validation"] for spec in specs]}
    documents = {kind: read_document(registry.example(kind).encode()) for kind in kinds}
    document["paths"]["/v1/jobs"]["post"]["requestBody"] = _body(any_spec, documents)
    sweep = _body(references[Sweep, "validation"], {"grid": _SWEEP_EXAMPLE})
    document["paths"]["/v1/campaigns"]["post"]["requestBody"] = sweep
    app.openapi_schema, app.state.described_kinds = document, kinds
    return document


def _body(schema: dict[str, Any], documents: dict[str, Any]) -> dict[str, Any]:
    content = {"schema": schema, "examples": {name: {"value": value} for name, value in documents.items()}}
    return {"required": True, "content": {"application/json": content}}
