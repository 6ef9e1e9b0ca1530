"""A Pulseq file on Bloch spins, step by step, as PyPulseq reads it. It shares no code with the product."""

import numpy as np
from scipy.signal.windows import tukey

STEP_S = 40e-6


def play(sequence, t1_s, t2_s, places_m, sample=0, hz=0.0):
    """The spins' mean Mx + i My at one sample of each readout, as (tissues, readouts). Places are (spins, 3).

    The spins turn with RF whose frequency offset is `hz`.
    """
    areas = [g.antiderivative() if g is not None else np.zeros_like for g in sequence.get_gradients()]
    rates = 1 / np.array([t2_s, t2_s, t1_s])[..., None]
    m = np.zeros((3, len(t1_s), len(places_m)))
    m[2] = 1
    # The spins fade out at the ends of their line, where a sharp edge would leave a signal after a crusher.
    weights = tukey(len(places_m), 0.4) / len(places_m)
    now, start, signals = 0.0, 0.0, []

    def until(time, rf_hz=0j, frame_hz=0.0):
        nonlocal m, now
        moment = [np.diff(area(np.array([now, time])))[0] for area in areas]
        along = places_m @ moment - (hz - frame_hz) * (time - now)
        cycles = np.broadcast_arrays(rf_hz.real * (time - now), rf_hz.imag * (time - now), along)
        angle = 2 * np.pi * np.linalg.norm(cycles, axis=0)
        x, y, z = axis = (2 * np.pi * np.array(cycles) / np.maximum(angle, 1e-30))[:, None]
        crossed = np.array([m[1] * z - m[2] * y, m[2] * x - m[0] * z, m[0] * y - m[1] * x])
        m = m * np.cos(angle) + crossed * np.sin(angle) + axis * (axis * m).sum(axis=0) * (1 - np.cos(angle))
        decay = np.exp(-(time - now) * rates)
        m *= decay
        m[2] += 1 - decay[2]
        now = time

    for number, duration in sequence.block_durations.items():
        block = sequence.get_block(number)
        if (rf := block.rf) is not None:
            until(start + rf.delay)
            count = round(rf.shape_dur / STEP_S)
            for middle in (np.arange(count) + 0.5) * rf.shape_dur / count:
                field = np.interp(middle, rf.t, rf.signal) * np.exp(1j * rf.phase_offset)
                until(now + rf.shape_dur / count, field, rf.freq_offset)
            # The pulse was played in the frame that turns with it, since its offset may be too fast for the steps.
            turned = (m[0] + 1j * m[1]) * np.exp(2j * np.pi * rf.freq_offset * rf.shape_dur)
            m[:2] = turned.real, turned.imag
        if (adc := block.adc) is not None:
            until(start + adc.delay + (sample + 0.5) * adc.dwell)
            signals.append((m[0] + 1j * m[1]) @ weights * np.exp(-1j * adc.phase_offset))
        start += duration
    return np.array(signals).T


def through_slice(thickness_m, spins=600, centre_m=0.0, axis=2):
    """Places on a line through three thicknesses, at the middle of the image."""
    places = np.zeros((spins, 3))
    places[:, axis] = centre_m + 3 * thickness_m * ((np.arange(spins) + 0.5) / spins - 0.5)
    return places


def misfit(found, expected):
    """The share of `expected` that no multiple of `found` explains."""
    scale = np.vdot(found, expected) / np.vdot(found, found)
    return np.linalg.norm(expected - scale * found) / np.linalg.norm(expected)
