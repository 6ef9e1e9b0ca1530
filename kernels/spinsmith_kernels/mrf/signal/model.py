"""What every model of a scan's signals offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinsmith_kernels.mrf.tissues import QUANTITIES, Tissues


class SignalModel(ABC):
    """The fingerprints of a scan. Its receiver follows the RF phase, and its phases turn as a timeline's do."""

    @abstractmethod
    def signals(self, tissues: Tissues) -> NDArray[Any]:
        """Signals (tissues, frames) at unit m0, for a flat list of tissues. They are real if the scan allows."""

    def jacobian(self, tissues: Tissues, names: Sequence[str]) -> NDArray[Any]:
        """Their derivatives (tissues, names, frames) by the named quantities, from central differences."""
        signs, moved, spans = np.kron(np.eye(len(names)), [1, -1]), {}, []
        for name, own in zip(names, signs, strict=True):
            quantity, values = QUANTITIES[name], tissues.values[name][:, None]
            moved[name] = quantity.value(quantity.coordinate(values) + quantity.difference * own)
            spans.append(2 * quantity.difference * (values if quantity.logarithmic else np.ones_like(values)))
        found = self.signals(tissues[:, None].changed(**moved).reshape(-1))
        found = found.astype(np.result_type(found, float)).reshape(len(tissues), len(names), 2, -1)
        return np.asarray((found[:, :, 0] - found[:, :, 1]) / np.stack(spans, axis=1))

    def slopes(self, tissues: Tissues, names: Sequence[str]) -> NDArray[Any]:
        """The same by the quantities' coordinates."""
        found = self.jacobian(tissues, names)
        for row, name in enumerate(names):
            found[:, row] *= tissues.values[name][:, None] if QUANTITIES[name].logarithmic else 1
        return found
