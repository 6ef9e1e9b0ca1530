"""The `bound_pool` of a spec: magnetisation transfer, for reconstruction and for design."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spinsmith_kernels.mrf.recon.options import BoundPool
from spinsmith_kernels.mrf.tissues import MAX_BOUND_FRACTION, QUANTITIES
from spinsmith_workers.framework.spec import FieldError, Section

Fraction = Annotated[float, Field(ge=0, le=MAX_BOUND_FRACTION)]


class PoolConstants(Section):
    """The bound pool of living tissue, which RF saturates and which exchanges its magnetisation with the water's."""

    fraction: Fraction | None = None
    """The bound pool's share of all protons, in each tissue that states none of its own. By default it is the published
    value for the brain or the `organ`, and 0.1 for other tissues. Fluids, whose T2 is 250 ms or more, have none."""
    exchange_rate_per_s: float = Field(default=QUANTITIES["exchange_rate"].usual, ge=5, le=500)
    """How fast the two pools exchange: the rate from the free pool to the bound one, divided by the bound fraction. The
    default is typical of brain at 3 T."""
    t1_ms: float = Field(default=1e3 * QUANTITIES["bound_t1"].usual, ge=50, le=10_000)
    """The bound pool's own T1. The default is typical of brain at 3 T."""
    lineshape_us: float = Field(default=round(1e6 * QUANTITIES["lineshape"].usual, 9), ge=1, le=100)
    """The bound pool's absorption lineshape on resonance, which sets how strongly RF saturates it. The default is
    typical of brain."""

    def constants(self) -> dict[str, float]:
        """In SI units, by their names in the kernels."""
        return {
            "exchange_rate": self.exchange_rate_per_s,
            "bound_t1": self.t1_ms / 1e3,
            "lineshape": self.lineshape_us / 1e6,
        }


class BoundPoolSpec(PoolConstants):
    """The bound pool of living tissue, which RF saturates and which exchanges its magnetisation with the water's."""

    fraction: Fraction | None = None
    """Fixes the bound pool's share of all protons in every voxel, where 0 means one pool. If left out, the default
    method fits it."""
    detect: bool | None = None
    """By default a pool is fitted only in slices whose data show one. Give `false` to fit it everywhere, as when tissue
    fills only a small part of the object."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.detect and self.fraction is not None:
            raise FieldError("detect", "cannot go with a given fraction; keep one of the two")
        return self

    def build(self) -> BoundPool:
        """In SI units."""
        use: Literal["auto", "fit"] = "fit" if self.detect is False else "auto"
        return BoundPool(use if self.fraction is None else self.fraction, self.constants())
