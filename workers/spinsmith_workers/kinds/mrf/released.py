"""How released fingerprinting specs and checkpoints are read today.

`docs/reference/earlier-spellings.md` lists the spellings.
"""

from operator import attrgetter
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from spinsmith_kernels.base.errors import FieldError
from spinsmith_kernels.mrf.recon.field_maps import measured_b1
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD
from spinsmith_kernels.mrf.scan.blocks import SPOILER_CYCLES
from spinsmith_kernels.mrf.scan.schedule import INVERTED_MZ, Schedule, inverts_itself
from spinsmith_workers.framework.spec import RELEASED, Section, Spec
from spinsmith_workers.kinds.mrf.sections.dictionary import DictionarySpec
from spinsmith_workers.kinds.mrf.sections.phantom import Labels, PhaseSpec, TissueList
from spinsmith_workers.kinds.mrf.sections.protocol import (
    ExcitationSpec,
    PreparationSpec,
    ProtocolSpec,
    opening,
    opens,
)
from spinsmith_workers.kinds.mrf.sections.scoring import ScoringFields
from spinsmith_workers.kinds.mrf.sections.trajectory import TrajectorySpec

_MOVED = {
    "model.phantom.tissues": "tissues",
    "model.phantom.labels": "phantom.labels",
    "model.phase": "phantom.phase",
    **{
        f"model.{name}": name
        for name in ("te_ms", "trajectory", "dictionary", "noise_sd", "t2_weight", "magnitude_weight")
    },
}


class ReleasedPhantom(Section):
    """Today `phantom.labels` and `tissues`."""

    labels: Labels | None = None
    tissues: TissueList | None = None


class ReleasedModel(Section):
    """Today these are fields of the spec itself, but for `initial_mz`, which is one of `protocol.preparations`."""

    initial_mz: float = Field(default=INVERTED_MZ, ge=-1, le=1)
    te_ms: float | None = Field(default=None, ge=0, le=1000)
    phantom: ReleasedPhantom = ReleasedPhantom()
    trajectory: TrajectorySpec | None = None
    phase: PhaseSpec | None = None
    dictionary: DictionarySpec | None = None
    noise_sd: float | None = Field(default=None, ge=0, le=1e6)
    t2_weight: float | None = Field(default=None, ge=0, le=1e6)
    magnitude_weight: float | None = Field(default=None, ge=0, le=1e9)


class ModelSpelling(ScoringFields):
    """A spec whose scoring fields may stand under `model`. A kind checks and completes it in `_resolved`."""

    model: ReleasedModel = Field(default=ReleasedModel(), json_schema_extra=RELEASED)

    @property
    def initial_mz(self) -> float:
        """Mz at the first pulse, where no preparations are stated."""
        return self.model.initial_mz

    def _resolved(self) -> Self:
        raise NotImplementedError

    def _uninverted(self) -> Self:
        """The spec for a schedule that opens with an inversion of its own."""
        is_stated = "initial_mz" in self.model.model_fields_set
        return self if is_stated else self.model_copy(update={"model": ReleasedModel(initial_mz=1.0)})

    @model_validator(mode="after")
    def _translate(self) -> Self:
        spec, is_released = self, "model" in self.model_fields_set
        for old, new in _MOVED.items():
            if (value := attrgetter(old)(self)) is not None:
                section, _, key = new.rpartition(".")
                if key in (self.phantom if section else self).model_fields_set:
                    raise FieldError(
                        old, f"is an earlier spelling of {new}, which the spec has too; keep that one"
                    )
                spec = spec.model_copy(
                    update={section: spec.phantom.model_copy(update={key: value})}
                    if section
                    else {key: value}
                )
        if is_released:
            spec = spec.model_copy(
                update={
                    "model": ReleasedModel(
                        **self.model.model_dump(include={"initial_mz"}, exclude_unset=True)
                    )
                }
            )
            if getattr(spec, "preset", "") is None:
                spec = spec._having_chosen(
                    "The spec has `model` and no preset, so it has the preset paper, with an ideal slice and no trial "
                    "scan. To design for a scanner, state tissues and the like without `model`.",
                    preset="paper",
                )
        try:
            return spec._resolved()
        except FieldError as error:
            for old, new in _MOVED.items() if is_released else ():
                if f"{error.field}.".startswith(f"{new}.") and new.split(".")[0] not in self.model_fields_set:
                    raise FieldError(old + error.field.removeprefix(new), str(error)) from None
            raise

    def _stored(self) -> dict[str, Any]:
        document = super()._stored()
        model, phantom = document["model"], document.pop("phantom")
        model |= {
            "phantom": {"labels": phantom["labels"], "tissues": document.pop("tissues")},
            "phase": phantom["phase"],
        }
        model |= {new: document.pop(new) for new in _MOVED.values() if new in model}
        return document


class InversionSpelling(Spec):
    """A reconstruction whose opening inversion may be stated without a protocol."""

    initial_mz: float = Field(default=INVERTED_MZ, ge=-1, le=1, json_schema_extra=RELEASED)
    """Today minus the `efficiency` of an inversion in `protocol.preparations`."""
    inversion_time_ms: float = Field(default=0.0, ge=0, le=60_000, json_schema_extra=RELEASED)
    """Today that inversion's `delay_ms`."""

    def _refuse_opening(self, message: str) -> None:
        for name, usual in ("initial_mz", INVERTED_MZ), ("inversion_time_ms", 0):
            if getattr(self, name) != usual:
                raise FieldError(name, message)

    def _opening(self, ideal: bool) -> list[PreparationSpec]:
        return opening(self.initial_mz, self.inversion_time_ms, ideal)


AnySpec = TypeVar("AnySpec", bound=Spec)


def with_method(spec: AnySpec) -> AnySpec:
    """Balanced SSFP needs too high a rank for the spatial prior, and only FLOR has a `regularisation`."""
    given = dict(spec)
    if "method" in spec.model_fields_set or not (
        given["sequence"] == "bssfp" or given["regularisation"] is not None
    ):
        return spec
    reason = "is of balanced SSFP" if given["sequence"] == "bssfp" else "sets regularisation"
    return spec._having_chosen(
        f"The spec {reason} and names no method, so the method is flor-ii.", method="flor-ii"
    )


class ExportSpelling(Spec):
    """An export that may overrule its protocol's pulse, opening inversion and spoiler."""

    excitation: ExcitationSpec = Field(default=ExcitationSpec(), json_schema_extra=RELEASED)
    """Today `protocol.excitation`."""
    inversion: bool = Field(default=True, json_schema_extra=RELEASED)
    """Today an inversion in `protocol.preparations`, or an empty list for none."""
    spoiler_cycles: float = Field(default=SPOILER_CYCLES, ge=1, le=100, json_schema_extra=RELEASED)
    """Today `protocol.spoiler_cycles`."""

    def _following(self, stated: ProtocolSpec, schedule: Schedule) -> Self:
        """A copy in which these three are what is played."""
        if self.excitation.shape == "ideal":
            raise FieldError("excitation.shape", "is ideal, which no scanner can play; leave it out")
        own = {name: getattr(self.excitation, name) for name in self.excitation.model_fields_set} | {
            "shape": "hard" if stated.excitation and stated.excitation.shape == "hard" else "sinc"
        }
        inversion = (
            not inverts_itself(schedule)
            if stated.preparations is None
            else any(map(opens, stated.preparations))
        )
        defaults = {"inversion": inversion, "spoiler_cycles": stated.spoiler_cycles or SPOILER_CYCLES}
        left_out = {name: value for name, value in defaults.items() if name not in self.model_fields_set}
        excitation = (stated.excitation or ExcitationSpec()).model_copy(update=own)
        return self.model_copy(update=left_out | {"excitation": excitation})

    def _played(self, stated: ProtocolSpec) -> ProtocolSpec:
        preparations = [each for each in stated.preparations or () if self.inversion or not opens(each)]
        if self.inversion and not any(map(opens, preparations)):
            preparations.append(PreparationSpec(kind="inversion"))
        changed = {"excitation": self.excitation, "spoiler_cycles": self.spoiler_cycles}
        return stated.model_copy(update=changed | {"preparations": preparations})

    def _overruled(self, stated: ProtocolSpec) -> list[str]:
        """A warning for each way in which they differ from the protocol."""
        changes = []
        if stated.excitation and stated.excitation.shape != "ideal":
            pairs = zip(stated.excitation, self.excitation, strict=True)
            changes += [(f"excitation.{name}", meant, played) for (name, meant), (_, played) in pairs]
        if stated.spoiler_cycles:
            changes.append(("spoiler_cycles", stated.spoiler_cycles, self.spoiler_cycles))
        if stated.preparations is not None:
            changes.append(("inversion", any(map(opens, stated.preparations)), self.inversion))
        return [
            f"The protocol has {name} {meant}, but the file plays {played}. Reconstruct with pulseq."
            for name, meant, played in changes
            if meant != played
        ]


def design_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had only the paper's problem. Version 2 had free TRs, B1 known, and no pool or limit on power."""
    if version == 1:
        return {"preset": "paper"} | document
    if (document.get("preset") or ("paper" if "model" in document else "scanner")) == "paper":
        return document
    return {
        "bound_pool": {"fraction": 0.0},
        "max_b1_rms_ut": 100.0,
        "vary_tr": True,
        "unknowns": [],
    } | document


def design_state(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had other names for the state of `auto`."""
    search = state["search"]
    if isinstance(search, dict) and search["__type__"] == "Standings":
        search["__type__"], search["trials"] = "HalvingState", search.pop("heats")
    return state


def sequence_export_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 inverted before any schedule, and wrote no labels."""
    return {"inversion": True, "labels": False} | document


def reconstruction_spec(document: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 ignored the noise, used each coil as it was, and took every array as stored.

    Version 2 had no bound pool or fat, and stopped its default method sooner. FLOR, the other default, still stops
    there. In both, the dictionary ended at a T1 of 3 s, and the gradients were perfect.
    """
    if isinstance(dictionary := document.get("dictionary", {}), dict):
        usual = {"t1_ms": ["20:20:3000"]} | ({"b1": [1.0]} if version == 1 else {})
        document = document | {"dictionary": usual | dictionary}
    document = {"fit_gradients": False} | document
    if version == 2:
        document = {"bound_pool": {"fraction": 0.0}, "separate_fat": False} | document
        is_usual = (
            document.get("method", DEFAULT_METHOD) == DEFAULT_METHOD
            and document.get("max_iterations") is None
        )
        return document | {"max_iterations": 300} if is_usual else document
    as_stored = {"noise_sd": 0.0, "virtual_coils": 128, "magnitude": False, "use_affines": False}
    return {"method": "flor-ii", "initial_mz": -0.95, "rf_phase_sign": -1} | as_stored | document


def reconstruction_state(state: dict[str, Any], version: int, inputs: Any) -> dict[str, Any]:
    """Version 1 had one sign of RF phases, and no misfit for each voxel.

    Version 2 had its maps as rows, and misread some `inputs`. A job that has one starts over, so that no slice keeps
    wrong values. So does one that was solving with a B0 map, whose gridded data suit only that version's operator.
    """
    maps = list(filter(None, (work["maps"] for work in state["working"] + state["finished"])))
    if version == 1:
        for subspace in filter(None, [state["subspace"], *(work["own"] for work in state["working"])]):
            follows = subspace.pop("receiver_follows_rf")
            subspace["convention"] = {
                "__type__": "Convention",
                "receiver_follows_rf": follows,
                "rf_phase_sign": -1,
            }
        for each in maps:
            each["misfit"] = np.full_like(each["signal"], np.nan)
        return state
    raw, b1, readouts = inputs.raw, inputs.given.get("b1_map"), inputs.scan.readouts
    if (
        inputs.resampled
        or ("b0_hz" in inputs.given and not all(work["settled"] for work in state["working"]))
        or (b1 and not measured_b1(b1.stack).all())
        or (readouts and readouts.modulation)
        or (raw and (raw.is_reordered or raw.backwards))
        or (raw and raw.k is not None and raw.header.resolved not in (None, raw.header.matrix))
        or (raw and not inputs.states_matrix and raw.header.matrix not in (None, inputs.shape))
    ):
        return {"__type__": "ReconstructionState"}
    for each in maps:
        t1_ms, t2_ms, factor, hz = each["values"].astype(float)
        each["values"] = {"t1": t1_ms / 1000, "t2": t2_ms / 1000, "b1": factor}
        each["values"] |= {"off_resonance": -hz} if inputs.scan.balanced else {}
    _rename_classes(state)
    return state


_CLASSES_OF_VERSION_2 = {
    "State": "ReconstructionState",
    "Block": "AtomBlock",
    "Slice": "SliceInWork",
    "Finished": "FinishedSlice",
    "Iterate": "SolverState",
    "History": "Convergence",
    "Maps": "VoxelMaps",
    "Noise": "SliceNoise",
}


def _rename_classes(node: Any) -> None:
    if isinstance(node, dict) and (name := node.get("__type__")):
        node["__type__"] = _CLASSES_OF_VERSION_2.get(name, name)
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _rename_classes(child)
