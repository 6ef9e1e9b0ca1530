"""What a scanner can play of a design's protocol and trajectory."""

import math
from dataclasses import dataclass

import numpy as np

from spinsmith_workers.framework.spec import FieldError
from spinsmith_workers.kinds.mrf.design.fields import DesignFields
from spinsmith_workers.kinds.mrf.sections.protocol import ProtocolSpec
from spinsmith_workers.kinds.mrf.sections.readout import check_excitation, exported_protocol, plan_readout
from spinsmith_workers.kinds.mrf.sections.schedule import MAX_PULSES

_USUAL_TE_MS, _USUAL_TR_MS = 2.0, 10.0
"""Those of the paper, which serve where the readout's length is not known."""


@dataclass(frozen=True)
class Playable:
    """The scanner's shortest TE, what a TR needs beyond its TE, and the largest flip angle."""

    te_ms: float
    beyond_te_ms: float
    flip_deg: float
    timed: bool
    """False if the trajectory has no timing, so that the first two are only the usual ones."""

    def tr_ms(self, te_ms: float) -> float:
        """The shortest TR."""
        return round(te_ms + self.beyond_te_ms, 9)


def playable(spec: DesignFields) -> Playable:
    """The scanner's limits on a schedule, or a `FieldError` if it cannot play the pulse or the trajectory at all."""
    scanner, model, protocol = spec.scanner, spec.model, spec.protocol or ProtocolSpec()
    blocks = exported_protocol(protocol, scanner).blocks
    if blocks.ideal:
        raise FieldError(
            "protocol.excitation.shape", "is ideal, which no scanner plays; remove it, or set preset to paper"
        )
    check_excitation(scanner, blocks, 0.0, "protocol.excitation")
    flip = math.floor(
        math.degrees(1e-6 * scanner.max_b1_ut * scanner.gamma / np.abs(blocks.sinc.samples_hz).max())
    )
    if model.trajectory.k is not None and spec.dwell_us is None:
        return Playable(_USUAL_TE_MS, _USUAL_TR_MS - _USUAL_TE_MS, flip, timed=False)
    try:
        own = spec.field_of_view_mm, spec.dwell_us
        readout = plan_readout(scanner, model.trajectory, max(model.phantom.image.shape), MAX_PULSES, *own)
    except FieldError as error:
        raise FieldError(error.field.replace("trajectory", "model.trajectory"), str(error)) from None
    te, beyond = (
        round(1e3 * blocks.raster * n, 9) for n in (readout.shortest_te(blocks), readout.tr_beyond_te(blocks))
    )
    return Playable(te, beyond, flip, timed=True)
