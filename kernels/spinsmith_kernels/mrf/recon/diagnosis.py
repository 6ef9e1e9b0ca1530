"""The warnings of a reconstruction, and its remarks. Those that count voxels count the object's alone."""

import math

import numpy as np
from scipy.ndimage import distance_transform_edt

from spinsmith_kernels.base.arrays import BoolArray, FloatArray
from spinsmith_kernels.base.constants import FAT_PPM
from spinsmith_kernels.mrf.recon.assumptions import LOW_B1, POOR_SHIM, shifts
from spinsmith_kernels.mrf.recon.field_maps import measured_b1, usable_b1
from spinsmith_kernels.mrf.recon.findings import Findings
from spinsmith_kernels.mrf.recon.measurability import BRAIN, by_signal
from spinsmith_kernels.mrf.recon.off_resonance import MOST_TURNS
from spinsmith_kernels.mrf.recon.options import DEFAULT_METHOD
from spinsmith_kernels.mrf.recon.recording import Sampled
from spinsmith_kernels.mrf.recon.slice_fit import ONE_POOL
from spinsmith_kernels.mrf.scan.course import LAG_GAIN_HZ
from spinsmith_kernels.mrf.signal.detuned import USUAL_OFFSET_HZ, fat_times
from spinsmith_kernels.mrf.tissues import TIMES, TYPICAL_BOUND_FRACTION

_POOR_RESIDUAL = 0.3
"""The residual that gets a warning if it cannot be set against the noise: where the noise is not known, or where
gridding alone leaves its aliasing in the maps."""
_FAR_ABOVE_NOISE = 2.0
"""The residual over the noise that gets a warning. The unexplained signal then has three times the noise's energy."""
_OWN_RESIDUAL = {"series": 0.005, "k-space": 0.02, "atoms": 0.03}
"""What a right model leaves of data without noise: through the table's interpolation, through estimated coil
maps and decay during the readout, and through the steps between atoms."""
_BORDER_RESIDUAL = 0.135
"""Where tissues mix and ring, a right model leaves a residual of about this number over the fourth root of the object's
voxels in a slice. For a brain the number is 0.09 to 0.13."""
_WITH_FAT = 1.6
"""The factor on that residual if there is fat. Its smear has long tails, which a coarse matrix cuts off."""
_IN_VOLUME = 1.3
"""The factor on it in a volume, whose tissues also mix and ring from plane to plane."""
_NEARLY_SETTLED = 1.5
"""An iteration that ends within so many times the default tolerance gets only a remark. At three times, a small scan of
few arms is still 5% from where it would end."""
_MANY_VOXELS = 0.05
"""The share of the object that is worth a warning. Fewer voxels are those at borders, whose ringing can match
anything."""
_FLUID = {"t1": 2.5, "t2": 0.5}
"""In seconds. Only fluid has longer times, even at 7 T."""
_MUCH_FLUID = 1 / 3
"""The share of the object that may be fluid at the dictionary's edge. A slice through a brain's ventricles has up to a
fifth."""
_POOR_SUBSPACE = 0.01
"""The share of the energy outside the subspace that gets a warning. It is 10% of the amplitude."""
_B1_MARGIN = 0.025
"""A B1 this far beyond the dictionary moves T2 by about 5%."""
_FAT_T1, _FAT_T2, _LEAST_FAT_FIELD = (0.6, 1.25), (0.035, 0.16), 1.0
"""The ranges that mark a voxel as fat: of its T1 over fat's usual one, and of its T2 in seconds. Under the field in
tesla that follows them, fat is smeared by less than a voxel."""
_WITHOUT_POOL = {
    "none": "The data show no bound pool{}, as in a phantom, so one pool was fitted.",
    "unclear": "The data do not tell a bound pool from noise and aliasing{}, so one pool was fitted. "
    "If this is living tissue, T1 and T2 read 10 to 20% low.",
}
_BLURRING_TURNS = 0.3
"""Off-resonance that turns a readout by so many cycles spreads a voxel over its neighbours."""
_TELLING_SHIFT = 0.05
"""The relative error that is worth telling of. Repeated scans of one person differ by about as much."""
_NEAR_VALUE, _NEAR_VOXELS, _FEW_VOXELS = 0.03, 1.5, 0.01
"""Fields are smooth enough for a hole to be filled from this share of the image away, or from so many voxels. The last
is the share of the object that is too small to tell of."""


class Diagnosis:
    """What is wrong with some findings, as `warnings`; and what is only worth knowing, as `remarks`."""

    def __init__(self, findings: Findings) -> None:
        self.warnings, self.remarks = list[str](), list[str]()
        self._findings, self._is_unexplained = findings, False
        self._data = findings.reconstruction.data
        self._inside = findings.volumes["foreground"]
        options, unmeasured = findings.reconstruction.options, self._unmeasured()
        self.unmeasured = unmeasured
        """The times that the scan cannot tell."""
        self.warnings += [f"{name} has no effect on the method {options.method}." for name in options.unused]
        if not self._inside.any():
            self.warnings.append("The maps are empty; check the data, and lower regularisation if it is set.")
        # No setting mends a scan that measures nothing, so advice on them would mislead.
        if len(unmeasured) < 2:
            self._residual()
            self._settling()
            self._edges(unmeasured)
            self._subspace()
        self.shifts = {} if unmeasured else shifts(findings)
        """How far each wrong assumption would move the maps."""
        self._pool()
        self._fat()
        self._assumed_b1()
        self._shim()
        if isinstance(self._data, Sampled):
            self._kspace(self._data)
        if isinstance(self._data, Sampled) and len(unmeasured) < 2:
            self._gradients(self._data)
            self._field(self._data)
        if self._data.b1_map is not None:
            self._b1(self._every_slice(self._data.b1_map))
        scan = self._data.scan
        self.warnings += dict.fromkeys(text for each in (scan, *scan.slices) for text in each.warnings)

    def _gradients(self, data: Sampled) -> None:
        if (lag := self._findings.subspace.reading.lag) is None:
            return
        delays = " and ".join(f"{1e6 * delay:.1f}" for delay in lag.delays)
        gains = " and ".join(f"{gain:.1%}" for gain in lag.gains)
        found = f"lag by {delays} us along the axes of the image, and pass {gains} of a waveform at {LAG_GAIN_HZ:g} Hz"
        if data.has_response:
            self.warnings.append(
                f"Beyond what girf says, the gradients {found}. That was corrected, but check that girf is this "
                "scanner's, and that its times, its axes and the sign of its phase are right."
            )
        else:
            self.remarks.append(
                f"The data show that the gradients {found}, which was corrected. They cannot show the gradients' gain "
                "or slow eddy currents. So the maps may be turned by a degree or two, stretched by a per cent or two, "
                "and a few per cent off. A measured girf mends that."
            )

    def _field(self, data: Sampled) -> None:
        findings, reading = self._findings, self._findings.subspace.reading
        if "b0_hz" in findings.volumes and self._inside.any():
            low, high = np.percentile(findings.volumes["b0_hz"][self._inside], [1, 99])
            self.remarks.append(
                f"No map of B0 was given, so it was estimated from the echo times: {low:.0f} to {high:.0f} Hz."
            )
        if reading.conjugated:
            self.remarks.append(
                "The blur shows that the samples are the complex conjugate of those that b0_hz describes, as with "
                "some vendors. So they were conjugated, which turns the image by half a circle."
            )
        if reading.b0_sign < 0:
            self.remarks.append(
                "The blur shows that b0_hz has the other sign in these data, so it was negated."
            )
        hz = max(each.blur_hz for each in findings.slices)
        if data.times is None or hz * np.ptp(data.times) < _BLURRING_TURNS:
            return
        found = (
            f"Part of the object is still blurred as by a field of about {round(hz, -1):.0f} Hz, or more. "
        )
        if data.b0_hz is not None:
            self.warnings.append(f"{found}Check the sign, the unit and the place of b0_hz.")
        elif "b0_hz" in findings.volumes:
            self.warnings.append(f"{found}The estimate of B0 does not hold there; give a measured b0_hz.")
        else:
            self.warnings.append(
                f"{found}Give b0_hz, or play a design with two echo times, which tells B0 itself."
            )

    def _assumed_b1(self) -> None:
        if self._data.b1_map is None and (low := self.shifts.get(LOW_B1)) and abs(low.t2) > _TELLING_SHIFT:
            self.remarks.append(
                f"No b1_map was given, so B1 is taken as {self._findings.space.axes['b1'][0]:g}. "
                f"Where it is 10% lower, T2 reads {abs(low.t2):.0%} too {'high' if low.t2 > 0 else 'low'}, "
                "and little in the data shows it. Across a head at 3 T, B1 varies by twice that."
            )

    def _shim(self) -> None:
        if (shift := self.shifts.get(POOR_SHIM)) and max(abs(shift.t1), abs(shift.t2)) > _TELLING_SHIFT:
            (self.remarks if self._findings.pool in ONE_POOL else self.warnings).append(
                f"This sequence is sensitive to the field. {USUAL_OFFSET_HZ:g} Hz off resonance, as is usual in a "
                f"head, T1 reads {shift.t1:+.0%} and T2 {shift.t2:+.0%} off, and b0_hz does not correct that. "
                "A sequence with one TR for all pulses is hardly affected."
            )

    def _fat(self) -> None:
        findings, scan = self._findings, self._data.scan
        if kinds := [each.fat for each in findings.slices if each.fat]:
            fields = " or ".join(sorted({f"{kind.field_strength:g}" for kind in kinds}))
            self.remarks.append(
                f"The scan tells fat from water, so the maps are the water's, beside fat_fraction. Fat is taken as one "
                f"line, {-FAT_PPM:g} ppm below water at {fields} T. To fit them as one, set separate_fat to false."
            )
        elif findings.pool not in ONE_POOL or self._is_unexplained:  # Vials may have such times too.
            t1, t2 = (findings.volumes[name][self._inside] for name in TIMES)
            t1 = t1 / fat_times(scan.field_strength)[0]
            is_fat = (t1 > _FAT_T1[0]) & (t1 < _FAT_T1[1]) & (t2 > _FAT_T2[0]) & (t2 < _FAT_T2[1])
            if scan.field_strength >= _LEAST_FAT_FIELD and is_fat.sum() > _FEW_VOXELS * len(t1):
                self.warnings.append(
                    f"{is_fat.mean():.0%} of the object has the times of fat, which was not separated. A spiral smears "
                    "it, so T1 and T2 can be far off within a centimetre of it. To tell fat from water, a scan needs "
                    "one TR and two echo times for each arm, as a slice's default design has, or pulses that saturate "
                    "fat."
                )

    def _pool(self) -> None:
        findings, steps = self._findings, self._findings.reconstruction
        is_told = steps.options.pool.fraction == "auto"
        if findings.subspace.pool in ("fitted", "typical"):
            for use, text in _WITHOUT_POOL.items():
                if lacking := [str(each.index) for each in findings.slices if each.maps.pool == use]:
                    where = "" if len(lacking) == len(findings.slices) else f" in slice {', '.join(lacking)}"
                    self.remarks.append(f"{text.format(where)} To fit two, set bound_pool.detect to false.")
        elif is_told and self._data.scan.has_real_pulses:
            self.remarks.append(
                "No bound pool was looked for, so in living tissue T1 and T2 read 10 to 20% low. The method "
                f"{DEFAULT_METHOD} fits one; for the others, give bound_pool.fraction."
            )
        found = "The data show a bound pool, as in living tissue" if is_told else "A bound pool was asked for"
        if findings.pool == "fitted":
            self.remarks.append(
                f"{found}, so its fraction was fitted. T1 is the observed T1, and T2 that of the free water. "
                "To fit one pool, set bound_pool.fraction to 0."
            )
        elif findings.pool == "typical":
            self.remarks.append(
                f"{found}, but this sequence cannot tell its fraction from T1 and T2. So the typical fraction of "
                f"{TYPICAL_BOUND_FRACTION:g} was used. To use another, set bound_pool.fraction."
            )

    def _unmeasured(self) -> tuple[str, ...]:
        """The maps that the scan cannot tell, for brain or for the tissues of the dictionary nearest to it."""
        data, reconstruction = self._data, self._findings.reconstruction
        ranges = reconstruction.space.ranges
        # A table ends with its range, and the differences need room inside it.
        room = {name: min(math.sqrt(high / low), 1.1) for name, (low, high) in ranges.items() if low > 0}
        tissues = BRAIN.clipped({n: (ranges[n][0] * by, ranges[n][1] / by) for n, by in room.items()})
        found = data.unmeasured() if isinstance(data, Sampled) else None
        wanted = tuple(time for time in TIMES if room[time] > 1.05)
        found = found or by_signal(reconstruction.model_of(self._findings.subspace), tissues, wanted)
        self.warnings += found.warnings
        return found.times

    def _residual(self) -> None:
        findings, reconstruction = self._findings, self._findings.reconstruction
        residual, ratio, is_series = findings.residual, findings.residual_over_noise, reconstruction.is_series
        checks = "the schedule, its preparations and repeats, the pulse's shape"
        checks += (
            " and any window"
            if is_series
            else ", the trajectory, the matrix, and the maps of B0, B1 and the coils"
        )
        if ratio is None or (reconstruction.options.method == "matched-filter" and not is_series):
            if residual > _POOR_RESIDUAL:
                self.warnings.append(
                    f"The maps leave a residual of {residual:.0%}. Unless that is noise or aliasing, check {checks}."
                )
            return
        own = _OWN_RESIDUAL[
            "atoms" if not reconstruction.is_continuous else "series" if is_series else "k-space"
        ]
        if ratio < _FAR_ABOVE_NOISE or residual < own:
            return
        times = f"{ratio:.1f} times" if ratio < 100 else "over 100 times"
        found = f"The maps leave a residual of {residual:.1%}, which is {times} the noise"
        voxels = max(self._inside.sum(axis=(1, 2)).mean(), 1)
        has_fat = np.sum(findings.volumes.get("fat_fraction", 0)) > _MANY_VOXELS * self._inside.sum()
        usual = _BORDER_RESIDUAL * voxels**-0.25 * (_WITH_FAT if has_fat else 1)
        usual *= _IN_VOLUME if self._data.scan.is_volume else 1
        if not is_series and residual * math.sqrt(1 - ratio**-2) < usual:
            self.remarks.append(
                f"{found}. That is usual at so coarse a matrix, where many voxels mix tissues."
            )
        else:
            self._is_unexplained = True
            self.warnings.append(
                f"{found}, so the model does not explain the data. Check {checks}; the misfit map shows where it fails."
            )

    def _settling(self) -> None:
        findings, steps = self._findings, self._findings.iterations
        if any(
            work.history.changes[-1]
            > max(findings.tolerance(work), _NEARLY_SETTLED * findings.tolerance(work, True))
            for work in findings.iterated
        ):
            self.warnings.append(f"The iteration had not settled after {steps} steps; raise max_iterations.")
        elif not findings.converged:
            self.remarks.append(
                f"The iteration ended after {steps} steps, when the maps had all but settled."
            )

    def _edges(self, unmeasured: tuple[str, ...]) -> None:
        inside = max(self._inside.sum(), 1)
        fluid, other = np.zeros((2, *self._inside.shape), bool)
        for (side, name), mask in self._findings.edges.items():
            if side == "greatest" and name in _FLUID and name not in unmeasured:
                fluid |= mask & (self._findings.volumes[name] >= _FLUID[name])
            if name not in unmeasured:
                other |= mask
        if np.sum(other & ~fluid) > _MANY_VOXELS * inside or fluid.sum() > _MUCH_FLUID * inside:
            self.warnings.append(
                f"{other.sum() / inside:.0%} of the object's voxels sit at the dictionary's edge, "
                "so their values are only bounds; widen the dictionary."
            )
        elif fluid.sum() > _FEW_VOXELS * inside:
            self.remarks.append(
                f"{fluid.sum() / inside:.0%} of the object is fluid whose T1 or T2 is at the end of the dictionary. "
                "Those values are lower bounds, and do not affect the other voxels."
            )

    def _subspace(self) -> None:
        if (loss := self._findings.loss) > _POOR_SUBSPACE:
            self.warnings.append(
                f"Rank {self._findings.rank} leaves out {loss:.1%} of the dictionary's energy; "
                "raise rank, or narrow the dictionary."
            )

    def _kspace(self, data: Sampled) -> None:
        if data.estimates_coil_maps:
            self.remarks.append(
                "The coil maps were estimated, so the proton density carries the coils' combined shading."
            )
        if data.b0_hz is not None:
            b0 = self._every_slice(data.b0_hz)
            self._holes("b0_hz", np.isfinite(b0), "0")
            span = np.ptp(np.append(b0[np.isfinite(b0)], 0))
            if data.times is not None and (turns := span * np.ptp(data.times)) > MOST_TURNS:
                self.warnings.append(
                    f"b0_hz spans {span:.0f} Hz, or {turns:.0f} turns in a readout, which the correction cannot "
                    "follow. Check its unit, and set it to NaN in air."
                )
        reading = self._findings.subspace.reading
        if any(each.mirrored for each in data.readings):
            done = "turned round" if reading.mirrored else "left in the order of time"
            self.remarks.append(
                f"The readouts that are flagged as reversed were {done}, as the data suggest."
            )
        if any(each.phase_sign for each in data.readings):
            done = (
                "were taken off the data"
                if reading.phase_sign
                else "were not in the data, or only move the image"
            )
            self.remarks.append(f"The phases that the file lists for each sample {done}.")

    def _b1(self, b1: FloatArray) -> None:
        self._holes("b1_map", measured_b1(b1), "1")
        used, axis = np.array([usable_b1(each) for each in b1])[self._inside], self._findings.space.axes["b1"]
        if count := np.sum((used < axis[0] - _B1_MARGIN) | (used > axis[-1] + _B1_MARGIN)):
            self.warnings.append(
                f"b1_map lies beyond dictionary.b1 in {count} voxels of the object; widen that range."
            )

    def _every_slice(self, stack: FloatArray) -> FloatArray:
        return np.broadcast_to(stack, self._inside.shape)

    def _holes(self, name: str, known: BoolArray, nominal: str) -> None:
        inside = self._inside
        if not (holes := inside & ~known).any():
            return
        found = f"{name} has no value in {max(holes.sum() / inside.sum(), 0.01):.0%} of the object"
        if empty := [str(at) for at, each in enumerate(known) if inside[at].any() and not each.any()]:
            self.warnings.append(
                f"{found}, and none at all in slice {', '.join(empty)}, where {nominal} is used. "
                "Give a map that covers the scan."
            )
            return
        near = max(_NEAR_VALUE * max(known.shape[1:]), _NEAR_VOXELS)
        far = inside & (np.array([distance_transform_edt(~each) for each in known]) > near)
        if far.sum() > _FEW_VOXELS * inside.sum():
            self.warnings.append(
                f"{found}. The nearest value is used there, which may be far off. Give a map that covers the object."
            )
        else:
            self.remarks.append(f"{found}, where a neighbour's is used.")
