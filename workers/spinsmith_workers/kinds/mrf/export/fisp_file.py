"""A FISP scan as Pulseq blocks, and what those blocks play when they are read back."""

import cmath
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pypulseq
import scipy.interpolate

from spinsmith_kernels.base.arrays import ComplexArray, FloatArray
from spinsmith_workers.kinds.mrf.export.fisp_plan import FispPlan
from spinsmith_workers.sections.pulseq import pulse_event, z_trapezoid


def build(plan: FispPlan) -> Any:
    """The `pypulseq.Sequence`: an inversion, and then three blocks for each pulse.

    The receiver follows the RF phase.
    """
    sequence = plan.scanner.new_sequence()
    system, raster, readout = sequence.system, plan.system.raster, plan.readout

    on_z, pulse = partial(z_trapezoid, sequence), partial(pulse_event, sequence)

    def block(steps: int, *events: Any) -> None:
        sequence.add_block(*events, pypulseq.make_delay(steps * raster))

    if plan.spec.inversion:
        length = plan.system.steps(len(plan.secant) * system.rf_raster_time)
        block(plan.dead_time + length + plan.ringdown, pulse(plan.secant, plan.dead_time, "inversion"))
        block(plan.crusher.steps, on_z(plan.crusher))
    select, rephaser = on_z(plan.select, plan.rf_start - plan.select.ramp), on_z(plan.rephaser)
    spoiler = on_z(plan.spoiler, readout.adc_end)
    arms = [_arm(sequence, system.gamma * gradients) for gradients in readout.gradients]
    shapes = sequence.register_rf_event(pulse(plan.sinc, plan.rf_start, "excitation"))[1]
    adc_delay = max(readout.adc_delay, system.adc_dead_time)
    waits = plan.tr - plan.shortest_tr()
    for index, (flip, phase) in enumerate(zip(plan.schedule.flip, plan.schedule.phase, strict=True)):
        events = [select]
        if flip:  # An RF event of no amplitude is an error to some interpreters.
            turned = (phase + math.pi * (flip < 0)) % math.tau
            events.append(pulse(abs(flip) * plan.sinc, plan.rf_start, "excitation", turned))
            events[-1].shape_IDs = shapes
        block(plan.excitation_steps, *events)
        block(plan.rephaser.steps + plan.te[index] - plan.shortest_te, rephaser)
        adc = pypulseq.make_adc(
            readout.adc_samples,
            delay=adc_delay,
            dwell=plan.dwell,
            phase_offset=phase % math.tau,
            system=system,
        )
        block(plan.readout_steps + waits[index], *arms[index % len(arms)], adc, spoiler)
    sequence.set_definition("FOV", [plan.field_of_view, plan.field_of_view, plan.thickness])
    sequence.set_definition("Name", "spinsmith_mrf")
    return sequence


def _arm(sequence: Any, gradients: ComplexArray) -> list[Any]:
    events = []
    for axis, waveform in ("x", gradients.real), ("y", gradients.imag):
        if waveform.any():
            event = pypulseq.make_arbitrary_grad(axis, waveform, first=0, last=0, system=sequence.system)
            event.id = sequence.register_grad_event(event)[0]
            events.append(event)
    return events


@dataclass(frozen=True)
class Played:
    """What a file does, from its events alone: radians and seconds for each pulse, and k in 1/m."""

    flip: FloatArray
    phase: FloatArray
    tr: FloatArray
    te: FloatArray
    k: ComplexArray
    inversion_time: float | None


def played(sequence: Any, arms: int) -> Played:
    """Measure a sequence that `build` made, with the trajectory of its first `arms` readouts."""
    rows: list[list[complex]] = []
    k: list[ComplexArray] = []
    now, last_start, inverted = 0.0, 0.0, None
    for number in sequence.block_events:
        block = sequence.get_block(number)
        rf, gz, adc = block.rf, block.gz, block.adc
        if rf is not None and gz is None:
            inverted = now + rf.delay + rf.shape_dur / 2
        elif adc is not None:
            rows[-1] += [adc.phase_offset, now + adc.delay + adc.dwell / 2]
            if len(k) < arms:
                times = adc.delay + (np.arange(int(adc.num_samples)) + 0.5) * adc.dwell
                k.append(_area(block.gx, times) + 1j * _area(block.gy, times))
        elif gz.amplitude > 0 and (inverted is None or number > 2):
            turn = 0 if rf is None else math.tau * rf.signal.sum() * sequence.system.rf_raster_time
            centre = gz.delay + gz.rise_time + gz.flat_time / 2 if rf is None else rf.delay + rf.shape_dur / 2
            rows.append([turn.real * cmath.exp(1j * (0 if rf is None else rf.phase_offset)), now + centre])
            last_start = now
        now += sequence.block_durations[number]
    turns, (centres, phase, samples) = np.array(rows)[:, 0], np.array(rows)[:, 1:].real.T
    flip = (turns * np.exp(-1j * phase)).real  # negative where the pulse is opposite to the receiver
    tr = np.diff(centres, append=now + centres[-1] - last_start)
    return Played(flip, phase, tr, samples - centres, np.array(k), inverted and centres[0] - inverted)


def _area(gradient: Any, times: FloatArray) -> FloatArray:
    """The integral of a gradient, which Pulseq takes to be straight between its samples, up to `times`."""
    if gradient is None:
        return np.zeros_like(times)
    corners = gradient.delay + np.concatenate([[0], gradient.tt, [gradient.shape_dur]])
    line = scipy.interpolate.make_interp_spline(corners, np.pad(gradient.waveform, 1), k=1)
    return np.asarray(line.antiderivative()(times))
