"""Random streams that do not depend on where, or in what order, the work is done."""

import numpy as np


def stream(seed: int, *place: int) -> np.random.Generator:
    """That of a place in a computation: a round, or a round and one of its tasks."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))
