"""The fields of what a pulse must do in a body."""

from typing import Annotated

from pydantic import Field

from spinsmith_kernels.pulse.problem import Target
from spinsmith_kernels.pulse.safeguards import SAFEGUARDS, Safeguard, Safeguards
from spinsmith_workers.framework.spec import FieldError, Section

_USUAL = Safeguards()
Share = Annotated[float, Field(ge=1e-3, le=0.5)] | None


class BodyLimits(Section):
    """Limits on what the pulse does to a whole body. Null switches one off."""

    half_body_mm: float | None = Field(default=None, ge=0.1, le=2000)
    """How far the body reaches on both sides of the isocentre. By default that is 120 mm, which holds a head, or
    further if the slices need it. Raise it for a scan of the trunk."""
    max_ghost: Share = _USUAL.ghost
    """The highest signal allowed outside the slices, as a share of a slice's. Outside is all of the body that lies
    more than a thickness from every slice's centre."""
    max_leakage: Share = _USUAL.leakage
    """How much Mz the body outside the slices may lose in all, as a share of what the slices lose. Lower it for
    closely interleaved slices."""
    max_flip_error: Share = _USUAL.flip_error
    """How far the mean flip angle in each slice's central half may be off, as a share of `flip_deg`. For a pulse of
    180 degrees the default is wider, and allows 169 degrees."""
    max_width_error: Share = _USUAL.width_error
    """How far each slice's width may differ from the thickness, as a share of it. By default it is off if the spec
    bounds the widths itself."""
    max_phase_loss: Share = _USUAL.phase_loss
    """How much of a slice's signal may be cancelled by the phase across it, after the best rephaser. By default it is
    off if you set the phase free. An inversion keeps it, which costs little power and lets the pulse refocus as
    well."""
    off_resonance_hz: float = Field(default=_USUAL.off_resonance_hz, ge=0, le=5000)
    """The offset, in either direction, at which the two limits on off-resonance hold. The default is about the range
    in a shimmed brain at 3 T."""
    max_off_resonance_loss: Share = _USUAL.off_resonance_loss
    """How much signal a slice's central half may lose off resonance. It is measured wherever the offset has moved the
    slice."""
    max_off_resonance_edge_error: Share = None
    """How far the profile may be off in and beside a slice that off-resonance has moved. By default it is the larger
    of the two profile tolerances plus 0.15, or plus 0.025 for a slab. With a limit as tight as a slab's, a constant
    gradient is tried first."""
    max_amplifier_loss: Share = _USUAL.amplifier_loss
    """How much signal a slice's central half may lose when the gradient passes through the scanner's amplifier."""
    max_amplifier_ghost: Share = _USUAL.amplifier_ghost
    """The highest signal allowed outside the slices when the gradient passes through the scanner's amplifier."""
    may_relax: list[Safeguard] | None = Field(default=None, max_length=len(SAFEGUARDS))
    """The safeguards that a design may give up, with a warning, if its other limits leave no room for them, such as
    `[leakage, ghost]`. By default they are all whose limit you leave out. `[]` insists on every one."""

    def resolved(self, target: Target) -> "BodyLimits":
        """With the defaults that depend on the slices filled in, or a `FieldError`."""
        stated, thickness, usual = self.model_fields_set, target.thickness_m, target.usual_safeguards
        defaults: dict[str, object] = {
            "max_flip_error": usual.flip_error,
            "max_off_resonance_edge_error": round(usual.limits["off_resonance_edge_error"], 12),
        }
        flank = target.in_slice_half_width_m / thickness, target.out_of_slice_distance_m / thickness
        if target.min_width_m or target.max_width_m or not flank[0] < 0.45 < 0.55 < flank[1]:
            defaults["max_width_error"] = None
        if target.phase_error_rad is None and target.purpose != "inversion":
            defaults["max_phase_loss"] = None
        filled = {name: value for name, value in defaults.items() if name not in stated}
        furthest = 1e3 * (max(map(abs, target.centres_m)) + thickness / 2)
        if self.half_body_mm is None:
            filled["half_body_mm"] = round(1e3 * usual.half_body_m, 6)
        elif self.half_body_mm < furthest:
            raise FieldError("safeguards.half_body_mm", f"cuts a slice off; give at least {furthest:g}")
        if self.may_relax is None:
            filled["may_relax"] = [name for name in SAFEGUARDS if f"max_{name}" not in stated]
        return self.model_copy(update=filled)

    def in_si(self) -> Safeguards:
        """Of a resolved section."""
        assert self.half_body_mm is not None
        return Safeguards(
            1e-3 * self.half_body_mm,
            self.off_resonance_hz,
            flip_error=self.max_flip_error,
            width_error=self.max_width_error,
            phase_loss=self.max_phase_loss,
            ghost=self.max_ghost,
            leakage=self.max_leakage,
            off_resonance_loss=self.max_off_resonance_loss,
            amplifier_loss=self.max_amplifier_loss,
            amplifier_ghost=self.max_amplifier_ghost,
            off_resonance_edge_error=self.max_off_resonance_edge_error,
            may_relax=frozenset(self.may_relax or ()),
        )
