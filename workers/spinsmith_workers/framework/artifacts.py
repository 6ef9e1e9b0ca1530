"""A report as the files that a user downloads."""

import base64
import io
import math
import platform
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any, BinaryIO

import jinja2
import numpy as np
from pydantic_core import to_json

from spinsmith_workers.formats.matlab_writer import write_mat
from spinsmith_workers.framework import chains, inputs, plugins
from spinsmith_workers.framework.forks import in_forks
from spinsmith_workers.framework.guide import Guide
from spinsmith_workers.framework.processor import cpu_model, cpu_type
from spinsmith_workers.framework.report import Arrays, Picture, Report
from spinsmith_workers.framework.spec import Spec, stored_form
from spinsmith_workers.framework.stored import produced

RESULT_FORMAT_VERSION = 1
_VECTOR_STYLE: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "spinsmith", "pdf.fonttype": 42}
"""Text stays text, in fonts that journals take, and an SVG's ids do not change from run to run."""
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_PRINT_DPI = 300
"""Of the maps inside a vector file."""
_PACKAGES = "spinsmith", "numpy", "scipy", "numba", "finufft"
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
)


@dataclass(frozen=True)
class Outcome:
    """A finished job, in plain values: `metrics` holds no NaN or infinity."""

    metrics: dict[str, Any]
    warnings: list[str]
    failure: str | None
    files: dict[str, Any]
    """The bytes of each. In a service, a large one is a `StoredFile`."""


def render(spec: Spec, report: Report, guide: Guide | None = None) -> Outcome:
    """Write a report's data, its figures, `result.json` and `report.html`."""
    writers = {name: partial(_write_data, name, arrays) for name, arrays in report.data.items()}
    writers |= {name: partial(_write_made, report.files, name) for name in report.files}
    writers |= {name: partial(write_mat, arrays) for name, arrays in _mat_variables(report.data).items()}
    data = {name: produced(write) for name, write in writers.items()}
    files = _figure_files(report, with_vectors=spec.vector_figures)
    metrics, guide = _plain(report.metrics), guide or Guide()
    document = chains.split(stored_form(spec))
    result = {
        "format_version": RESULT_FORMAT_VERSION,
        "spec": document,
        # With no time of day, a repeated job gives the same bytes.
        "date": datetime.now(UTC).date().isoformat(),
        "versions": _versions() | plugins.versions(spec.kind),
        "cpu": {"model": cpu_model(), "type": cpu_type()},
        "metrics": metrics,
        "warnings": report.warnings,
        "remarks": report.remarks,
        "error": report.failure,
        "figures": [
            {"file": f"{p.name}.png", "title": p.title, "caption": p.caption} for p in report.pictures
        ],
    }
    files["result.json"] = to_json(result, indent=1) + b"\n"
    files["report.html"] = _page(
        "report.html",
        report,
        files,
        title=spec.name or spec.kind,
        spec=spec,
        guide=guide,
        metrics=guide.named(metrics),
        date=result["date"],
        files=inputs.file_rows(document),
        stated=inputs.setting_rows(chains.split(spec.model_dump(mode="json", exclude_unset=True))),
        settings=inputs.setting_rows(document),
        versions=result["versions"],
    )
    return Outcome(metrics, report.warnings, report.failure, data | files)


def render_study(name: str | None, report: Report) -> dict[str, bytes]:
    """The files of a study's report: its own, each figure as PNG, SVG and PDF, and `report.html`."""
    files, metrics = _figure_files(report, with_vectors=True), Guide().named(_plain(report.metrics))
    page = _page("study.html", report, files, title=name or "Study", metrics=metrics, versions=_versions())
    return {"report.html": page, **report.files, **files}


def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}


def _page(template: str, report: Report, figures: Mapping[str, bytes], /, **values: Any) -> bytes:
    images = [base64.b64encode(figures[f"{picture.name}.png"]).decode() for picture in report.pictures]
    return (
        _TEMPLATES.get_template(template).render(report=report, images=images, cell=_cell, **values).encode()
    )


def _figure_files(report: Report, *, with_vectors: bool) -> dict[str, bytes]:
    formats: dict[str, dict[str, Any]] = {"png": {"pil_kwargs": {"compress_level": 3}}}
    if with_vectors and report.pictures:
        import matplotlib as mpl

        # Matplotlib has only global settings for these. They touch no PNG and are never set back, so that no thread
        # finds them changed while it draws.
        mpl.rcParams.update(_VECTOR_STYLE)
        formats |= {suffix: {"metadata": undated, "dpi": _PRINT_DPI} for suffix, undated in _UNDATED.items()}

    def saved(picture: Picture) -> dict[str, bytes]:
        files = {}
        for suffix, options in formats.items():
            picture.figure.savefig(stream := io.BytesIO(), format=suffix, **options)
            files[f"{picture.name}.{suffix}"] = stream.getvalue()
        return files

    return {name: content for files in in_forks(saved, report.pictures) for name, content in files.items()}


def _write_data(name: str, arrays: Arrays, stream: BinaryIO) -> None:
    if name.endswith(".csv"):
        # `repr` is the shortest text that reads back as the same number.
        rows = zip(*(column.tolist() for column in arrays.values()), strict=True)
        stream.write("\n".join([",".join(arrays), *(",".join(map(repr, row)) for row in rows), ""]).encode())
        return
    # As `numpy.savez`, which would want all the arrays at once.
    with zipfile.ZipFile(stream, "w") as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)


def _write_made(files: Mapping[str, bytes], name: str, stream: BinaryIO) -> None:
    stream.write(files[name])


def _mat_variables(data: Mapping[str, Arrays]) -> dict[str, Arrays]:
    """The same arrays for MATLAB. A table and an archive of one name share a file; the first wins."""
    variables: dict[str, Arrays] = {}
    for name, arrays in data.items():
        name = f"{name.rpartition('.')[0]}.mat"
        variables[name] = {**arrays, **variables[name]} if name in variables else arrays
    return variables


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e4 <= abs(float(value)) < 1e7 else f"{value:.4g}"
    return "n/a" if value is None else str(value)
