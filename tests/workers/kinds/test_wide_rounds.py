import pytest

from spinsmith_workers.inline import local_job

HEAD = {"simulated_head": {"size": 16}}
DESIGN = {"kind": "sequence-design", "preset": "paper"}


@pytest.mark.parametrize(
    "spec",
    [
        HEAD | {"kind": "shim-design", "starts": 20_000},
        HEAD | {"kind": "ptx-design", "starts": 4000},
        DESIGN | {"search": {"population": 256}},
        DESIGN | {"search": {"method": "ssmc", "population": 2560}},
        DESIGN
        | {
            "search": {
                "method": "anisa",
                "population": 256,
                "evaluations": 10**7,
                "calibration_samples": 5000,
            }
        },
    ],
)
def test_a_spec_that_asks_for_a_wide_search_gets_a_round_for_a_cluster(spec):
    job = local_job(spec)
    assert len(job.tasks(job.start())) >= 256
