"""Two kinds for testing studies: one tallies a scan's numbers by region, and the other packs its result."""

import io
import sys
import zipfile
from typing import Annotated, Literal

import numpy as np

from spinsmith_workers import registry
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.job import Export
from spinsmith_workers.framework.report import Report, Table
from tests.service.toys import WalkJob, WalkSpec


class TallySpec(WalkSpec):
    kind: Literal["tally"]
    regions: list[str] = ["liver"]  # noqa: RUF012


class TallyJob(WalkJob):
    spec_type = TallySpec
    export_kind = "pack"

    def report(self, state):
        total = self.spec.data.values.sum() + self.spec.offset
        regions = [{"name": name, "mean": total * len(name)} for name in self.spec.regions]
        return Report({"sum": total, "regions": regions}, {"sum.csv": {"sum": np.array([total])}}, [])

    @classmethod
    def export(cls, result):
        return Export({"data": {"file": "sum.csv"}, "rounds": 1}, ["sum.csv"])

    @classmethod
    def study_report(cls, study):
        rows = [
            [*scan.parts.values(), scan.error or scan.open("sum.csv").read().decode().split()[1]]
            for scan in study.scans
        ]
        return Report({}, {}, [], [Table("Sums", [*study.scans[0].parts, "sum"], rows)])


class PackSpec(WalkSpec):
    kind: Literal["pack"]
    data: Annotated[Array, Holds(np.float64, axes=(1,))]
    subject: str = "nobody"
    session: str = ""


class PackJob(WalkJob):
    spec_type = PackSpec

    def report(self, state):
        stream, spec = io.BytesIO(), self.spec
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(zipfile.ZipInfo("about.txt"), "sums")
            name = f"{spec.subject}/{spec.session}sum.txt"
            archive.writestr(zipfile.ZipInfo(name), str(spec.data.values.sum() + spec.offset))
        return Report({}, {}, [], files={"tree.zip": stream.getvalue()})


def register(set_item):
    set_item(sys.modules, "spinsmith_workers.toy_study", sys.modules[__name__])
    set_item(registry.KINDS, "tally", "toy_study:TallyJob")
    set_item(registry.KINDS, "pack", "toy_study:PackJob")
