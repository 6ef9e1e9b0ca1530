"""A campaign's job takes the result of an earlier one that had the same spec, files and code."""

import contextlib
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from spinsmith_service.errors import UnknownNameError
from spinsmith_service.files import Download, Files
from spinsmith_service.loading import Loader
from spinsmith_service.records import Job
from spinsmith_service.store import Store
from spinsmith_workers import registry
from spinsmith_workers.framework import chains
from spinsmith_workers.framework.spec import SpecError
from spinsmith_workers.framework.study import SUBJECT


@dataclass(frozen=True)
class EarlierResult:
    """A job that ran to its end, and its files."""

    job: Job
    files: Mapping[str, Download]


SavedResults = Callable[[str], EarlierResult | None]
"""Gives the result of a recipe from outside the service."""


class Reuse:
    """A job's *recipe* is a digest of all that its result depends on."""

    def __init__(self, store: Store, files: Files, loader: Loader, saved: SavedResults | None) -> None:
        self._store, self._files, self._loader, self._saved = store, files, loader, saved

    def recipe(self, job: Job) -> str:
        """Empty for a lone job, and for one whose spec is at fault, which loading it will tell."""
        if job.campaign is None:
            return ""
        try:
            # The name tells a job's place in its sweep, and tags only serve to find it.
            document = self._by_content(self._loader.stored_document(job.model_copy(update={"name": None})))
        except (SpecError, ValueError):
            return ""
        fields = sorted((field, value) for field, value in document.items() if field != "tags")
        scan = {
            part: job.parameters.get(part) for part in [SUBJECT, *self._store.campaign(job.campaign).parts]
        }
        text = json.dumps([fields, scan, registry.code_digest(job.kind)])
        return hashlib.sha256(text.encode()).hexdigest()

    def find(self, job: Job, recipe: str) -> EarlierResult | None:
        """A result that the job can take. One that is retried after it has failed is computed."""
        if not job.campaign or self._store.campaign(job.campaign).force or self._store.has_failed(job.id):
            return None
        if found_outside := self._saved and self._saved(recipe):
            return found_outside
        for earlier in self._store.with_recipe(recipe):
            with contextlib.suppress(UnknownNameError):  # It was deleted meanwhile.
                token = self._store.source(earlier.id).finisher
                found = {name: self._files.artifact(earlier.id, token, name) for name in earlier.artifacts}
                if all(found.values()):
                    return EarlierResult(earlier, {name: each for name, each in found.items() if each})
        return None

    def _by_content(self, node: Any) -> Any:
        """With each file of another job named by its digest, as an upload is; or a `ValueError`."""
        if isinstance(node, list):
            return [self._by_content(item) for item in node]
        if isinstance(node, dict):
            return {key: self._by_content(value) for key, value in node.items()}
        if not (parts := chains.job_and_file(node)):
            return node
        digest = hashlib.sha256()
        for chunk in self._loader.stored(node).chunks:
            digest.update(chunk)
        return f"{digest.hexdigest()}/{parts[1]}"
