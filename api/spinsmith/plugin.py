"""What a package needs to add a kind of job. `examples/plugin` is such a package.

Subclass `Minimisation` for a cost function, or `Job` for any other work, and name the class in the
entry-point group `spinsmith.kinds`.
"""

from spinsmith_kernels.base.figures import new_figure
from spinsmith_workers.framework.arrays import Array, Holds
from spinsmith_workers.framework.guide import FollowUp, Guide
from spinsmith_workers.framework.job import Curve, Export, Job, JobError, Progress
from spinsmith_workers.framework.minimisation import Minimisation, MinimisationSpec
from spinsmith_workers.framework.report import Picture, Report, Table
from spinsmith_workers.framework.spec import FieldError, Section, Spec
from spinsmith_workers.inline import run_inline

__all__ = [
    "Array",
    "Curve",
    "Export",
    "FieldError",
    "FollowUp",
    "Guide",
    "Holds",
    "Job",
    "JobError",
    "Minimisation",
    "MinimisationSpec",
    "Picture",
    "Progress",
    "Report",
    "Section",
    "Spec",
    "Table",
    "new_figure",
    "run_inline",
]
