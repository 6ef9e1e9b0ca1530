"""Published relaxation times of normal tissues, by organ and field, for which a sequence can be designed.

The times were measured in people, except those of blood at 1.5 and 3 T, which come from samples at 37 °C.
Studies of one tissue often differ by 20% or more with their method, so each value is typical and not exact.
"""

from dataclasses import dataclass
from typing import Literal

from spinsmith_kernels.base.constants import SAME_FIELD
from spinsmith_kernels.base.errors import FieldError

Organ = Literal["brain", "knee", "liver", "heart", "prostate"]


@dataclass(frozen=True)
class PublishedTissue:
    """One tissue at one field."""

    name: str
    t1_ms: float
    t2_ms: float
    bound_fraction: float
    """The semisolid pool's share of all protons, M0b / (M0b + M0f). It does not depend on the field."""
    is_target: bool
    """This is false for a tissue that only lies beside the ones of interest."""
    source: str
    """The paper that gives T1 and T2."""


_POOL_SIZE_RATIOS = {
    "cartilage": 0.171,
    "muscle": 0.074,
    "liver": 0.069,
    "kidney": 0.071,
    "myocardium": 0.097,
    "blood": 0.028,
}
"""M0B of fresh samples at 3 T (Stanisz et al., Magn Reson Med 2005;54:507), taken as the ratio M0b / M0f."""

_MEASURED_FRACTIONS = {
    # Frontal white matter and cortex in vivo (Mossahebi et al., Magn Reson Med 2014;71:830).
    "white matter": 0.139,
    "grey matter": 0.066,
    **{name: round(ratio / (1 + ratio), 3) for name, ratio in _POOL_SIZE_RATIOS.items()},
}

_BORROWED_FROM = {
    "spleen": "liver",
    "prostate": "kidney",
    "peripheral zone": "kidney",
    "transition zone": "kidney",
}
"""Neither paper measures these tissues, so each borrows the bound fraction of a like one as a rough guide."""

_CAMPBELL_WASHBURN = "Campbell-Washburn et al., Radiology 2019;293:384"
_DE_BAZELAIRE = "de Bazelaire et al., Radiology 2004;230:652"
_GOLD = "Gold et al., AJR Am J Roentgenol 2004;183:343"
_GRANITZ = "Granitz et al., Wien Klin Wochenschr 2019;131:143"
_JORDAN = "Jordan et al., Eur J Radiol 2013;82:734"
_PANDA = "Panda et al., Radiology 2019;292:685"
_STANISZ = "Stanisz et al., Magn Reson Med 2005;54:507"
_WRIGHT_AND_COX = "T1: Wright et al., MAGMA 2008;21:121; T2: Cox and Gowland, Magn Reson Med 2010;64:1440"
_YU = "Yu et al., Radiology 2017;283:729"


def _tissue(name: str, t1_ms: float, t2_ms: float, source: str, *, is_target: bool = True) -> PublishedTissue:
    bound_fraction = _MEASURED_FRACTIONS[_BORROWED_FROM.get(name, name)]
    return PublishedTissue(name, float(t1_ms), float(t2_ms), bound_fraction, is_target, source)


PUBLISHED: dict[tuple[Organ, float], tuple[PublishedTissue, ...]] = {
    ("brain", 0.55): (
        _tissue("white matter", 493, 89, _CAMPBELL_WASHBURN),
        _tissue("grey matter", 717, 112, _CAMPBELL_WASHBURN),
    ),
    # Cox and Gowland give two regions of grey matter, of which these rows take the frontal one.
    ("brain", 1.5): (
        _tissue("white matter", 646, 80, _WRIGHT_AND_COX),
        _tissue("grey matter", 1197, 87, _WRIGHT_AND_COX),
    ),
    ("brain", 3.0): (
        _tissue("white matter", 838, 71, _WRIGHT_AND_COX),
        _tissue("grey matter", 1607, 76, _WRIGHT_AND_COX),
    ),
    ("brain", 7.0): (
        _tissue("white matter", 1126, 47, _WRIGHT_AND_COX),
        _tissue("grey matter", 1939, 47, _WRIGHT_AND_COX),
    ),
    ("knee", 1.5): (
        _tissue("cartilage", 1060, 42.1, _GOLD),
        _tissue("muscle", 1130, 35.3, _GOLD, is_target=False),
    ),
    ("knee", 3.0): (
        _tissue("cartilage", 1240, 36.9, _GOLD),
        _tissue("muscle", 1420, 31.7, _GOLD, is_target=False),
    ),
    ("knee", 7.0): (
        _tissue("cartilage", 1568, 31.7, _JORDAN),
        _tissue("muscle", 1553, 23.0, _JORDAN, is_target=False),
    ),
    # This paper lists neither spleen nor muscle, so the kidney's cortex is the liver's neighbour.
    ("liver", 0.55): (
        _tissue("liver", 339, 66, _CAMPBELL_WASHBURN),
        _tissue("kidney", 651, 101, _CAMPBELL_WASHBURN, is_target=False),
    ),
    ("liver", 1.5): (
        _tissue("liver", 586, 46, _DE_BAZELAIRE),
        _tissue("spleen", 1057, 79, _DE_BAZELAIRE, is_target=False),
    ),
    ("liver", 3.0): (
        _tissue("liver", 809, 34, _DE_BAZELAIRE),
        _tissue("spleen", 1328, 61, _DE_BAZELAIRE, is_target=False),
    ),
    ("heart", 0.55): (
        _tissue("myocardium", 701, 58, _CAMPBELL_WASHBURN),
        _tissue("blood", 1122, 263, _CAMPBELL_WASHBURN, is_target=False),
    ),
    # Granitz et al. map T1 by MOLLI, which reads lower than saturation recovery does.
    ("heart", 1.5): (
        _tissue("myocardium", 996, 55.8, _GRANITZ),
        _tissue("blood", 1441, 290, _STANISZ, is_target=False),
    ),
    ("heart", 3.0): (
        _tissue("myocardium", 1184, 51.6, _GRANITZ),
        _tissue("blood", 1932, 275, _STANISZ, is_target=False),
    ),
    # De Bazelaire et al. do not divide the gland into zones.
    ("prostate", 1.5): (
        _tissue("prostate", 1317, 88, _DE_BAZELAIRE),
        _tissue("muscle", 1130, 35.3, _GOLD, is_target=False),
    ),
    # Both papers measure normal-looking tissue of patients, by fingerprinting.
    ("prostate", 3.0): (
        _tissue("peripheral zone", 2247, 169, _YU),
        _tissue("transition zone", 1800, 65, _PANDA),
    ),
}
"""The tissues of each organ at each field in tesla, with the main tissue first. Not every pair is listed."""


def published(organ: Organ, field_strength: float) -> tuple[PublishedTissue, ...]:
    """The tissues of an organ at a field in tesla, or a `FieldError` that lists the fields that there are."""
    fields = [field for name, field in PUBLISHED if name == organ]
    for field in fields:
        if abs(field_strength / field - 1) <= SAME_FIELD:
            return PUBLISHED[organ, field]
    known = ", ".join(f"{field:g}" for field in fields)
    raise FieldError(
        "organ", f"has values at {known} T, and none at {field_strength:g} T; state your own tissues"
    )
