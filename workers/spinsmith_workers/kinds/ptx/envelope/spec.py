"""The spec of an `envelope-design` job, and the criterion that it describes."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import sparse

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_kernels.ptx.envelope import EnvelopeProblem, Method, first_differences
from spinsmith_kernels.ptx.small_tip import Fit, Matrix, Operator, excitation_operator
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.spec import FieldError, Section
from spinsmith_workers.kinds.ptx.sections.b1_region import Region
from spinsmith_workers.kinds.ptx.sections.maps import MapsSpec, PowerWeight

ComplexMatrix = Annotated[Array, Holds(np.complex128, axes=(2,))]
ComplexValues = Annotated[Array, Holds(np.complex128, axes=(1, 2, 3))]
_MAX_UNKNOWNS = 500_000
_SMOOTHNESS_PER_GAIN, _POWER_PER_GAIN = 10.0, 0.1
"""The derived weights, over the mean diagonal of `A^H W A`. `benchmarks/shim.py` shows what they trade."""
_OF_MAPS = "b1", "b1_unit", "mask", "channel_axis", "simulated_head", "trajectory", "spiral", "disc"


class InwardSpiral(Section):
    """A trajectory that winds in to the centre of k-space at a constant angular rate."""

    turns: float = Field(default=6.0, gt=0, le=200)
    """How many times the spiral circles the centre of k-space."""
    samples: int = Field(default=256, ge=2, le=50_000)
    """The number of RF samples on each channel."""
    max_k: float = Field(default=0.25, gt=0, le=0.5)
    """The radius at which the spiral starts, in cycles per pixel. A larger one can draw finer patterns."""


class Disc(Section):
    """A target of 1 within a disc, with an edge one pixel wide."""

    radius_px: float = Field(gt=0, le=1e4)
    """The radius of the disc, in which the target is 1."""
    centre_px: tuple[float, float] = (0.0, 0.0)
    """The centre of the disc, counted from the centre of the grid along its first two axes."""


class EnvelopeSpec(MapsSpec):
    """A waveform x to minimise `|target - A x|_W^2 + smoothness_weight |R |x||^2 + power_weight |x|^2`."""

    kind: Literal["envelope-design"]
    matrix: ComplexMatrix | None = None
    """Your own linear model A, as (rows, unknowns), in place of maps and a trajectory. The pattern of the waveform x
    is then `A x`."""
    channels: int | None = Field(default=None, ge=1, le=1024)
    """How many channels the columns of `matrix` hold, one after another; by default, one. Each channel's magnitude is
    smoothed by itself."""
    trajectory: Annotated[Array, Holds(np.complex128, axes=(1, 2))] | None = None
    """The path through excitation k-space, in cycles per pixel: complex as (samples,), or real as (samples, axes of
    the grid). Maps need either this or `spiral`."""
    spiral: InwardSpiral | None = None
    """A spiral that winds in to the centre of k-space, in place of `trajectory`."""
    target: ComplexValues | None = None
    """The wanted complex pattern: an image on the maps' grid, or one value for each row of `matrix`. Give either this
    or `disc`."""
    disc: Disc | None = None
    """A disc to excite, in place of `target`."""
    weights: ComplexValues | None = None
    """How much each value of the target counts; by default, all alike. With `matrix`, it may also be a positive
    semidefinite matrix of (rows, rows)."""
    smoothness_weight: PowerWeight | Literal["auto"] | None = None
    """What a rough magnitude costs against the error of the pattern. `auto` is 10 times the mean diagonal of `A^H W
    A`, so that the pattern does not depend on the maps' unit. That is the default for maps unless `power_weight` is a
    number, and otherwise the default is 1."""
    smoothness_matrix: ComplexMatrix | None = None
    """The matrix R that measures roughness as `norm(R abs(x))^2`, with a column for each sample of one channel or for
    each unknown. By default it takes the first difference in each channel."""
    power_weight: PowerWeight | Literal["auto"] | None = None
    """What a unit of power costs against the error of the pattern; a lower one buys a closer fit with a higher peak
    and more iterations. `auto` is a tenth of the mean diagonal of `A^H W A`. That is the default if
    `smoothness_weight` is `auto`, and otherwise the default is 0."""
    method: Method = "maco"
    """`maco` improves one magnitude at a time, and `maco-lcqp` all at once by a quadratic programme. The older `iqml`
    is there for comparison, and need not converge."""
    iterations: int | None = Field(default=None, ge=0, le=100_000)
    """Runs exactly so many iterations as Björk and Stoica define them, with no momentum. By default the method runs
    until it converges."""
    initial: ComplexValues | None = None
    """The waveform to start from, in the shape of the result's. By default it is the least-squares solution."""

    @model_validator(mode="before")
    @classmethod
    def _default_weights(cls, document: Any) -> Any:
        if not isinstance(document, dict):
            return document
        smoothness, power = document.get("smoothness_weight"), document.get("power_weight")
        if smoothness is None:
            smoothness = "auto" if document.get("matrix") is None and power in (None, "auto") else 1.0
        if power is None:
            power = "auto" if smoothness == "auto" else 0.0
        return document | {"smoothness_weight": smoothness, "power_weight": power}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.matrix is None and self.b1 is None and self.simulated_head is None:
            raise FieldError("matrix", "is missing; add it, or add b1 and a trajectory")
        for key in _OF_MAPS if self.matrix else ["channels"]:
            if getattr(self, key) is not None:
                raise FieldError(
                    key, f"does not apply with {'a matrix' if self.matrix else 'maps'}; remove it"
                )
        if self.samples * self.channel_count > _MAX_UNKNOWNS:
            raise FieldError("trajectory", f"makes more than {_MAX_UNKNOWNS} unknowns; use fewer samples")
        for key in "matrix", "target", "weights", "smoothness_matrix":
            if (array := getattr(self, key)) and not 1e-30 < (peak := np.abs(array.values).max()) < 1e30:
                raise FieldError(
                    key, f"peaks at {peak:.3g}; check its key, or add a scale that brings it nearer to 1"
                )
        weights, wanted = self.row_weights, self.wanted
        if not np.any(weights @ wanted if weights.ndim == 2 else weights * wanted):
            raise FieldError(
                "disc" if self.disc else "target", "is zero wherever it counts; check the mask and weights"
            )
        _ = self.roughness, self.first_waveform
        return self

    @cached_property
    def region(self) -> Region | None:
        """The maps, unless the spec has a matrix."""
        if self.matrix:
            return None
        region, *others = self._read_regions(None)
        if others:
            raise FieldError("simulated_head.subjects", "should be 1, since a waveform is for one subject")
        if region.mask.ndim == 1:
            raise FieldError(
                "b1", "is a list of voxels; give maps of a slice or a volume, with channels last"
            )
        return region

    @property
    def channel_count(self) -> int:
        return self.region.channels if self.region else self.channels or 1

    @property
    def samples(self) -> int:
        """Of one channel."""
        if self.matrix is None:
            return len(self._k)
        samples, rest = divmod(self.matrix.values.shape[1], self.channel_count)
        if rest:
            raise FieldError(
                "channels", f"does not divide the {self.matrix.values.shape[1]} columns of matrix"
            )
        return int(samples)

    @cached_property
    def wanted(self) -> ComplexArray:
        """The target of each row."""
        self._need_one_of("target", "disc")
        if self.target:
            return self._by_row("target", self.target)
        assert self.region
        assert self.disc
        pixels = np.argwhere(self.region.mask) - np.array(self.region.mask.shape) // 2
        offsets = pixels[:, :2] - self.disc.centre_px
        return np.asarray(np.clip(self.disc.radius_px + 0.5 - np.hypot(*offsets.T), 0, 1), complex)

    @cached_property
    def row_weights(self) -> NDArray[Any]:
        """W, or its diagonal."""
        rows = len(self.wanted)
        if self.weights is None:
            return np.ones(rows)
        values = self.weights.values
        if self.matrix and rows > 1 and values.shape == (rows, rows):
            if not _is_semidefinite(values):
                raise FieldError("weights", "should be Hermitian and positive semidefinite; mend the matrix")
            return np.asarray((values + values.conj().T) / 2)
        values = self._by_row("weights", self.weights)
        if values.imag.any() or values.real.min() < 0:
            raise FieldError("weights", "holds negative or complex numbers; give zero or more")
        return values.real

    @cached_property
    def roughness(self) -> Any:
        """R over all unknowns."""
        samples, channels = self.samples, self.channel_count
        if self.smoothness_matrix is None:
            return first_differences(samples, channels)
        values = self.smoothness_matrix.values
        if values.shape[1] not in (samples, samples * channels):
            counts = " or ".join(map(str, sorted({samples, samples * channels})))
            raise FieldError("smoothness_matrix", f"has {values.shape[1]} columns; give {counts}")
        values = values if values.imag.any() else values.real
        copies = samples * channels // values.shape[1]
        if copies == 1 and np.count_nonzero(values) > values.size / 10:
            return values
        return sparse.block_diag([sparse.csr_array(values)] * copies, format="csr")

    @cached_property
    def first_waveform(self) -> ComplexArray | None:
        if self.initial is None:
            return None
        shape = self.as_written(np.zeros(self.samples * self.channel_count, complex)).shape
        if np.squeeze(self.initial.values).shape != tuple(size for size in shape if size != 1):
            raise FieldError(
                "initial", f"has shape {self.initial.values.shape}; give the waveform's, {shape}"
            )
        if np.abs(self.initial.values).max() > 1e60:
            raise FieldError("initial", "is beyond 1e60; check its key and scale")
        return np.ravel(self.initial.values.reshape(shape).T)

    def as_written(self, unknowns: ComplexArray) -> ComplexArray:
        """The waveform of the result: one value for each column of a matrix, or (samples, channels)."""
        return unknowns if self.matrix else np.ascontiguousarray(unknowns.reshape(self.channel_count, -1).T)

    def problem(self) -> EnvelopeProblem:
        """The criterion."""
        operator: Operator
        if region := self.region:
            operator = excitation_operator(region.b1[region.mask], region.mask, self._k)
        else:
            assert self.matrix
            operator = Matrix(self.matrix.values)
        smoothness, power = (
            per_gain * self._gain if weight == "auto" else weight or 0.0
            for weight, per_gain in [
                (self.smoothness_weight, _SMOOTHNESS_PER_GAIN),
                (self.power_weight, _POWER_PER_GAIN),
            ]
        )
        return EnvelopeProblem(
            Fit(operator, self.wanted, self.row_weights, power), self.roughness, smoothness
        )

    @cached_property
    def warnings(self) -> list[str]:
        """The doubts about the maps, and about where the target and the weights lie on them."""
        if not (region := self.region):
            return []
        images = [(key, image) for key in ("target", "weights") if (image := getattr(self, key))]
        return region.warnings + [text for each in images for text in region.frame.place(*each).warnings]

    @cached_property
    def _gain(self) -> float:
        """The mean diagonal of `A^H W A`: the weighted energy of the pattern that one sample excites."""
        region, weights = self.region, self.row_weights
        if region:
            return float(np.mean(weights @ np.abs(region.b1[region.mask]) ** 2) / region.mask.size)
        assert self.matrix
        matrix = self.matrix.values
        weighted = weights @ matrix if weights.ndim == 2 else weights[:, None] * matrix
        return float(np.vdot(matrix, weighted).real / matrix.shape[1])

    @cached_property
    def _k(self) -> FloatArray:
        """(samples, axes of the grid)."""
        self._need_one_of("trajectory", "spiral")
        assert self.region
        if self.trajectory:
            k = self.trajectory.values
        else:
            assert self.spiral
            left = np.linspace(1, 0, self.spiral.samples)
            k = self.spiral.max_k * left * np.exp(2j * np.pi * self.spiral.turns * left)
        axes = self.region.mask.ndim
        if k.ndim == 1 or (1 in k.shape and (k.imag.any() or k.shape[1] not in (2, axes))):
            k = np.c_[k.real.ravel(), k.imag.ravel()]
        if k.imag.any() or k.shape[1] not in (2, axes):
            mend = f"give a complex vector, or real numbers as (samples, {axes})"
            raise FieldError("trajectory", f"has shape {k.shape}; {mend}")
        if (reach := np.abs(k).max()) > 0.5 + 1e-6:
            raise FieldError(
                "trajectory", f'reaches {reach:.4g}; add a "scale" to cycles per pixel, at most 0.5'
            )
        return np.pad(k.real, ((0, 0), (0, axes - k.shape[1])))

    def _by_row(self, key: str, array: Array) -> ComplexArray:
        if self.region:
            # An image that covers only a part of the maps asks for nothing beyond it.
            return np.asarray(
                np.nan_to_num(self.region.frame.place(key, array).values[self.region.mask]), complex
            )
        assert self.matrix
        values = array.values
        if values.size != (rows := len(self.matrix.values)) or rows not in values.shape:
            raise FieldError(key, f"has shape {values.shape}; give a vector with the matrix's {rows} rows")
        return values.ravel()

    def _need_one_of(self, key: str, other: str) -> None:
        if getattr(self, key) is None and getattr(self, other) is None:
            raise FieldError(key, "is missing; add it" + ("" if self.matrix else f", or a {other}"))
        if getattr(self, key) is not None and getattr(self, other) is not None:
            raise FieldError(other, f"cannot go with {key}; keep one of them")


def _is_semidefinite(matrix: ComplexArray) -> bool:
    slack = 1e-6 * np.abs(matrix).max()
    try:
        np.linalg.cholesky(matrix + slack * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(matrix - matrix.conj().T).max() <= slack)
