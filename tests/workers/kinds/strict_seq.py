"""A Pulseq file as the C++ reader takes it, played on Bloch spins. It uses nothing of the product's."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from tests.workers.kinds.ptx.plain_seq import sections_of, shapes_of

# The reader's sscanf formats, for versions 1.4 and 1.5. After "102.4" in a column of d, every later column shifts.
COLUMNS = {
    "BLOCKS": ("dddddddd",) * 2,
    "RF": ("dfddddff", "dfdddfdffffs"),
    "GRADIENTS": ("dfddd", "dfffddd"),
    "TRAP": ("dfdddd",) * 2,
    "ADC": ("ddddff", "ddddffffd"),
    "EXTENSIONS": ("dddd",) * 2,
    "extension TRIGGERS": ("ddddd",) * 2,
    "extension LABELSET": ("dds",) * 2,
}
WORDS = {"d": r"-?\d{1,9}", "f": r"-?\d+\.?\d*(e[-+]\d+)?", "s": r"[A-Za-z]+"}
LABELS = {"LIN": (1, 3, 1), "REP": (1, 3, 1), "NOISE": (1, 4, 2), "TRID": (1, 4, 2)}
RASTERS = "GradientRasterTime", "RadiofrequencyRasterTime", "AdcRasterTime", "BlockDurationRaster"


@dataclass
class Pulse:
    """A block with RF, on the RF raster: hertz as (samples, channels), with its offsets, and Hz/m as (samples, 3)."""

    rf: np.ndarray
    gradient: np.ndarray
    dt: float
    moment_after: np.ndarray
    """From the end of the RF to the end of the block."""


def on_raster(time, raster):
    return abs(time / raster - round(time / raster)) < 1e-6


class File:
    """Asserts the reader's rules as it reads."""

    def __init__(self, content):
        assert max(map(len, content.splitlines())) < 256
        sections = sections_of(content)
        self.version = tuple(int(row[1]) for row in sections.pop("VERSION"))
        self.new = self.version >= (1, 5, 0)
        stated = {row[0]: row[1] for row in sections.pop("DEFINITIONS")}
        self.step, self.dt, self.adc_raster, self.block_raster = (float(stated[name]) for name in RASTERS)
        self.shapes = {int(number): shape for number, shape in shapes_of(sections.pop("SHAPES")).items()}
        self.tables = {}
        for title, rows in sections.items():
            name = title.rstrip(" 0123456789")
            self.tables[name] = {int(row[0]): self._values(name, row)[1:] for row in rows}
        self.labels = {name for _, name in self.tables.get("extension LABELSET", {}).values()}
        assert all(LABELS[name] <= self.version for name in self.labels)
        if "extension RF_SHIMS" in self.tables:
            assert (self.version, stated["RequiredExtensions"]) == ((1, 5, 1), "RF_SHIMS")
        for _, _, delay, duration in self.tables.get("extension TRIGGERS", {}).values():
            assert on_raster(1e-6 * (delay + duration), self.step)
        self._gradients = dict(self._corners())
        for steps, rf, *axes, adc, _ in self.tables["BLOCKS"].values():
            ends = [self._gradients[each][0][-1] for each in axes if each]
            ends += [self._rf_times(rf)[1]] if rf else []
            ends += [self._adc_end(adc)] if adc else []
            assert max(ends, default=0) <= steps * self.block_raster + 1e-9

    def _values(self, name, row):
        columns = "dd" + "ff" * int(row[1]) if name == "extension RF_SHIMS" else COLUMNS[name][self.new]
        assert all(re.fullmatch(WORDS[kind], word) for kind, word in zip(columns, row, strict=True)), row
        return [{"d": int, "f": float, "s": str}[kind](word) for kind, word in zip(columns, row, strict=True)]

    def _corners(self):
        for number, (height, *times, delay) in self.tables.get("TRAP", {}).items():
            assert all(on_raster(1e-6 * time, self.step) for time in (delay, *times))
            yield number, (1e-6 * np.cumsum([delay, *times]), height * np.array([0, 1, 1, 0]))
        for number, (height, *_, shape, timing, delay) in self.tables.get("GRADIENTS", {}).items():
            values = self.shapes[shape]
            assert (timing, on_raster(1e-6 * delay, self.step)) == (0, True)
            assert np.abs(values).max() <= 1 + 1e-6
            steps = np.r_[0, np.arange(len(values)) + 0.5, len(values)]
            yield number, (1e-6 * delay + self.step * steps, height * np.pad(values, 1))

    def _adc_end(self, number):
        samples, dwell, delay, *_ = self.tables["ADC"][number]
        assert (on_raster(1e-6 * delay, self.dt), on_raster(1e-9 * dwell, self.adc_raster)) == (True, True)
        return 1e-6 * delay + 1e-9 * samples * dwell

    def _signal(self, number):
        height, size, turns, timing, *_ = self.tables["RF"][number]
        for shape in size, turns:  # The reader clips both.
            assert -1e-6 <= self.shapes[shape].min() <= self.shapes[shape].max() <= 1 + 1e-6
        channels = 1 + np.sum(np.diff(self.shapes[timing]) < 0) if timing else 1
        return (height * self.shapes[size] * np.exp(2j * np.pi * self.shapes[turns])).reshape(channels, -1).T

    def _rf_times(self, number):
        start = 1e-6 * self.tables["RF"][number][5 if self.new else 4]
        assert on_raster(start, self.dt)
        return start, start + len(self._signal(number)) * self.dt

    def pulses(self):
        """Those of each block."""
        for steps, rf, *axes, _, extension in self.tables["BLOCKS"].values():
            if not rf:
                continue
            signal, (start, _) = self._signal(rf), self._rf_times(rf)
            frequency, phase = self.tables["RF"][rf][8:10] if self.new else self.tables["RF"][rf][5:]
            times = (np.arange(round((steps * self.block_raster - start) / self.dt)) + 0.5) * self.dt
            signal = signal * np.exp(1j * (phase + 2 * np.pi * frequency * times[: len(signal), None]))
            if "extension RF_SHIMS" in self.tables:
                _, *pairs = self.tables["extension RF_SHIMS"][self.tables["EXTENSIONS"][extension][1]]
                signal = signal * np.array(pairs[::2]) * np.exp(1j * np.array(pairs[1::2]))
            along = [np.interp(start + times, *self._gradients[a], right=0) if a else 0 * times for a in axes]
            gradient = np.transpose(along)
            yield Pulse(
                signal, gradient[: len(signal)], self.dt, self.dt * gradient[len(signal) :].sum(axis=0)
            )


def magnetisation(pulse, places_m, b1=(1,), offset_hz=0.0):
    """At the end of the block. A stronger field advances a spin's phase, so RF whose phase rises keeps up with it."""
    m = np.tile([0.0, 0.0, 1.0], (len(places_m), 1))
    for rf, gradient in zip(pulse.rf, pulse.gradient, strict=True):
        field = np.asarray(b1) @ rf
        hertz = np.broadcast_arrays(field.real, field.imag, places_m @ gradient + offset_hz)
        m = Rotation.from_rotvec(2 * np.pi * pulse.dt * np.transpose(hertz)).apply(m)
    return (m[:, 0] + 1j * m[:, 1]) * np.exp(2j * np.pi * places_m @ pulse.moment_after), m[:, 2]
