"""How a schedule is played when it is scored, and the standard schedule that it is shown beside."""

from dataclasses import dataclass, replace

import numpy as np

from spinsmith_kernels.mrf import Schedule, standard_schedule
from spinsmith_kernels.mrf.signal.protocol import Preparation, Protocol
from spinsmith_kernels.mrf.signal.timeline import Timeline
from spinsmith_workers.kinds.mrf.sections.protocol import INVERTED_MZ
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES, MIN_PULSES

STANDARD_TE = 2e-3
_LONGEST_STANDARD_TE = 10e-3
"""It must fit into the standard's shortest TR, 11.5 ms."""


@dataclass(frozen=True)
class Scan:
    """A schedule as the signal model plays it; or with no `timeline` as the paper does, from `initial_mz`."""

    schedule: Schedule
    timeline: Timeline | None = None
    initial_mz: float = INVERTED_MZ

    @property
    def duration(self) -> float:
        """In seconds."""
        return (self.timeline or self.schedule).duration


def standard_of_length(pulses: int, te_ms: float, initial_mz: float) -> Scan:
    """The standard schedule on the paper's model."""
    return Scan(standard_schedule(pulses, min(te_ms / 1000, _LONGEST_STANDARD_TE)), None, initial_mz)


def standard_protocol(protocol: Protocol) -> Protocol:
    """The pulses of a protocol, in one shot after one inversion."""
    return Protocol(
        protocol.blocks,
        (Preparation("inversion", efficiency=-INVERTED_MZ if protocol.blocks.ideal else None),),
    )


def standard_of_duration(
    duration: float, protocol: Protocol, te: float = STANDARD_TE, shortest_tr: float = 0.0
) -> Scan:
    """As much of the standard schedule as comes nearest to `duration` seconds, with the pulses of `protocol`.

    Its TE and TRs are lengthened where the pulse or the readout needs it.
    """
    plain, pulse = standard_protocol(protocol), protocol.blocks.excitation.duration
    te = max(min(te, _LONGEST_STANDARD_TE), pulse / 2)
    tr = np.maximum(standard_schedule(MAX_PULSES).tr, max(shortest_tr, te + pulse))
    opening = sum(map(plain.blocks.seconds, plain.blocks_of(plain.preparations[0])))
    pulses = max(int(np.abs(opening + np.cumsum(tr) - duration).argmin()) + 1, MIN_PULSES)
    schedule = replace(standard_schedule(pulses, te), tr=tr[:pulses])
    return Scan(schedule, plain.timeline(schedule))
