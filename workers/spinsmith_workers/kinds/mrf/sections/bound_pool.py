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
    """Its share of all protons, in each tissue that states none. By default a typical one; 0 suits a phantom."""
    exchange_rate_per_s: float = Field(default=QUANTITIES["exchange_rate"].usual, ge=5, le=500)
    """The rate from the free pool to the bound one, over the bound fraction."""
    t1_ms: float = Field(default=1e3 * QUANTITIES["bound_t1"].usual, ge=50, le=10_000)
    """The bound pool's own T1."""
    lineshape_us: float = Field(default=round(1e6 * QUANTITIES["lineshape"].usual, 9), ge=1, le=100)
    """Its absorption on resonance."""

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
    """Its share of all protons, in every voxel; 0 for none. It is fitted if left out."""
    detect: bool | None = None
    """Whether a slice whose data show no pool is fitted without one. By default it is; false always fits a pool."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.detect and self.fraction is not None:
            raise FieldError("detect", "cannot go with a given fraction; keep one of the two")
        return self

    def build(self) -> BoundPool:
        """In SI units."""
        use: Literal["auto", "fit"] = "fit" if self.detect is False else "auto"
        return BoundPool(use if self.fraction is None else self.fraction, self.constants())
