"""A study's values, by scan, region and quantity: which of them belong together, and which repeat each other."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spinsmith_workers.framework.inputs import value_text
from spinsmith_workers.framework.study import RUN, SESSION, SUBJECT, StudyScan
from spinsmith_workers.kinds.mrf.recon.region_statistics import REGION_MAPS
from spinsmith_workers.kinds.mrf.recon.study.maps import COMPARED

Regions = dict[str, Mapping[str, Any]]
"""A scan's rows of `metrics.regions`, by their names."""
_LATER = re.compile("re(scan|test|peat)|post|follow|after")
"""Sessions of such names come last, where the alphabet would put `retest` before `test`."""
_TRUE_VALUES = {1, 255, 65535}
"""What programs write for the inside of a mask."""
_STATISTICS = "region", "quantity", "count", "mean", "median", "deviation"


@dataclass(frozen=True)
class ScanValues:
    """A scan, with no `regions` unless it has a result."""

    scan: StudyScan
    setting: str
    """Only scans of one setting are pooled. It is empty if all have the same."""
    regions: Regions

    @property
    def subject(self) -> str:
        return self.scan.parts.get(SUBJECT, self.scan.name)

    def mean(self, region: str, quantity: str) -> float | None:
        """None where the scan lacks either."""
        found: float | None = self.regions.get(region, {}).get(quantity, {}).get("mean")
        return found


@dataclass(frozen=True)
class RegionSeries:
    """The means of one quantity in one region, in the scans of one setting."""

    setting: str
    region: str
    quantity: str
    scans: dict[str, list[float]]
    """Those of each subject that has any."""
    repeats: list[dict[str, float]]
    """For each subject that was scanned again: its values in order, by their sessions or runs."""

    @property
    def pairs(self) -> tuple[list[float], list[float]]:
        """The first and the second of each subject's repeats."""
        values = [list(each.values()) for each in self.repeats]
        return [each[0] for each in values], [each[1] for each in values]

    @property
    def difference(self) -> str:
        """What the second less the first is, in the study's own names if all subjects share those."""
        names = {tuple(each)[:2] for each in self.repeats}
        first, second = names.pop() if len(names) == 1 else ("first", "second")
        return f"{second} - {first}"


def settings_of(scans: Sequence[StudyScan]) -> list[str]:
    """What each scan differs by: swept values, and parts such as `acq` that tell two scans of one run apart."""
    visits = defaultdict(list)
    for scan in scans:
        visit = [scan.parts.get(part) for part in (SUBJECT, SESSION, RUN)]
        visits[json.dumps([visit, scan.swept], sort_keys=True)].append(scan.parts)
    parts = [
        part
        for part in dict.fromkeys(part for scan in scans for part in scan.parts)
        if any(len({each.get(part) for each in visit}) > 1 for visit in visits.values())
    ]
    stated = [{part: scan.parts.get(part) for part in parts} | dict(scan.swept) for scan in scans]
    keys = [json.dumps(each, sort_keys=True) for each in stated]
    names: dict[str, str] = {}
    for key, each in dict(zip(keys, stated, strict=True)).items():
        name = ", ".join(f"{field} {value_text(value)}" for field, value in each.items())
        # Two long lists may read the same.
        names[key] = f"{name} ({len(names) + 1})" if name in names.values() else name
    return [names[key] if len(names) > 1 else "" for key in keys]


def with_labels_apart(
    scans: Sequence[StudyScan], regions: Sequence[Regions]
) -> tuple[list[Regions], list[str]]:
    """Each scan's regions under names that mean the same in all, and the scans in which that cannot be told.

    An image that holds one label alone passes for a mask, and gives `organs` where other scans have `organs 2`.
    Masks of one name whose values differ between scans are taken for such images too.
    """
    numbered = [{m[1] for name in own if (m := re.fullmatch(r"(.+) \d+", name))} - {*own} for own in regions]
    images, found, unknown = set[str]().union(*numbered), list[Regions](), list[str]()
    labels = defaultdict(set)
    for name, row in ((name, row) for own in regions for name, row in own.items() if "label" in row):
        labels[name].add(row["label"])
    images |= {name for name, seen in labels.items() if len(seen) > 1 and not seen <= _TRUE_VALUES}
    for scan, own in zip(scans, regions, strict=True):
        found.append({})
        for name, row in own.items():
            if name not in images or any(other.startswith(f"{name} ") for other in own):
                found[-1][name] = row
            elif "label" in row:
                found[-1][f"{name} {row['label']}"] = row
            elif row["voxels"]:
                found[-1][f"{name} of {scan.name}"] = row
                unknown.append(scan.name)
    return found, unknown


def region_names(values: Sequence[ScanValues]) -> list[str]:
    """All that any scan has. The scan with the most of them gives their order."""
    fullest = sorted(values, key=lambda each: -len(each.regions))
    return list(dict.fromkeys(name for each in fullest for name in each.regions))


def repeated_part(values: Sequence[ScanValues]) -> str:
    """Sessions, if any subject has several; or else runs. The two differ in what may change between them."""
    visits = {(each.subject, each.scan.parts.get(SESSION)) for each in values}
    return SESSION if len(visits) > len({subject for subject, _ in visits}) else RUN


def series_of(values: Sequence[ScanValues]) -> Iterator[RegionSeries]:
    """Those that have any value."""
    part, names = repeated_part(values), region_names(values)
    for setting in dict.fromkeys(each.setting for each in values):
        own = sorted((each for each in values if each.setting == setting), key=_in_time)
        for region, quantity in ((region, quantity) for region in names for quantity in COMPARED):
            scans, visits = defaultdict[str, list[float]](list), defaultdict[str, dict[str, float]](dict)
            for each in own:
                if (mean := each.mean(region, quantity)) is not None:
                    scans[each.subject].append(mean)
                    visits[each.subject].setdefault(each.scan.parts.get(part, ""), mean)
            if scans:
                repeats = [each for each in visits.values() if len(each) > 1]
                yield RegionSeries(setting, region, quantity, dict(scans), repeats)


def tidy_rows(values: Sequence[ScanValues]) -> Iterator[list[object]]:
    """A header, and a row for every scan, region and quantity, whether the scan has that or not."""
    parts = list(dict.fromkeys([SUBJECT, SESSION, *(part for each in values for part in each.scan.parts)]))
    swept = list(dict.fromkeys(field for each in values for field in each.scan.swept))
    quantities = [key for key in REGION_MAPS if any(key in row for v in values for row in v.regions.values())]
    names = region_names(values)
    yield [
        *(f"part.{part}" if part in (*_STATISTICS, *swept) else part for part in parts),
        *swept,
        *_STATISTICS,
    ]
    for each in values:
        scan = each.scan
        start: list[object] = [each.subject, *map(scan.parts.get, parts[1:])]
        start += [value_text(v) if isinstance(v, dict | list) else v for v in map(scan.swept.get, swept)]
        for name, quantity in ((name, quantity) for name in names for quantity in quantities):
            found = (row := each.regions.get(name, {})).get(quantity, {})
            count = None if scan.error else row["voxels"] if found else 0
            yield [*start, name, quantity, count, *map(found.get, ("mean", "median", "sd"))]


def _in_time(values: ScanValues) -> list[Any]:
    """Numbers in names count as numbers, so that 2 comes before 10."""
    order: list[Any] = []
    for name in (values.scan.parts.get(part, "").casefold() for part in (SESSION, RUN)):
        words = re.split("([0-9]+)", name)
        order += [bool(_LATER.match(name)), [int(word) if at % 2 else word for at, word in enumerate(words)]]
    return order
