"""A campaign of small shims, first computed and then reused: into one folder, and on a service.

usage: python benchmarks/campaign_reuse.py [JOBS]     (ten minutes for 1,000; needs an idle machine)
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from spinsmith import Client
from timing import print_table

SHIM = {"kind": "shim-design", "simulated_head": {"size": 32}}


def row(name: str, run: Callable[[], dict[str, object]]) -> list[object]:
    seconds, reused = [], []
    for _ in range(2):
        started = time.perf_counter()
        status = run()
        seconds.append(time.perf_counter() - started)
        reused.append(status["reused"])
        assert status["state"] == "succeeded"
    first, again = seconds
    return [name, f"{first:.0f}", f"{again:.1f}", reused[1], f"{again / first:.3f}"]


def main() -> None:
    jobs = int(sys.argv[1]) if sys.argv[1:] else 1000
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        Path("sweep.json").write_text(json.dumps({"base": SHIM, "seeds": list(range(jobs))}))
        command = [Path(sys.executable).with_name("spinsmith"), "run", "sweep.json", "--json"]
        rows = [row("`spinsmith run`", lambda: json.loads(subprocess.check_output(command)))]
        with Client.local() as client:
            client.submit(SHIM).wait(progress=False)  # Its workers are there.

            def on_the_service() -> dict[str, object]:
                campaign = client.submit_campaign("sweep.json").wait(progress=False)
                campaign.fetch("fetched")
                return campaign.status

            rows.append(row("A service, from submitting to the end of `fetch`", on_the_service))
    print_table([f"{jobs:,} shims", "First (s)", "Again (s)", "Reused", "Ratio"], rows)


if __name__ == "__main__":
    main()
