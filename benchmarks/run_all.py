"""Run the benchmarks of docs/reference/performance.md, and put what each prints under its command there.

usage: python benchmarks/run_all.py [WORD ...]     (only the commands that contain one of the words)
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "reference" / "performance.md"
BLOCK = re.compile(r"^`python (benchmarks/[^`]+)`\n.*?^<!-- end -->", re.MULTILINE | re.DOTALL)


def refresh(command: str) -> bool:
    """A benchmark that fails, or lacks its data or its peer, leaves the page as it is."""
    print(command, file=sys.stderr, flush=True)
    done = subprocess.run(
        [sys.executable, *shlex.split(command)], cwd=ROOT, stdout=subprocess.PIPE, text=True
    )
    print(done.stdout, flush=True)
    if done.returncode == 0 and "Skipped:" not in done.stdout:
        block = f"`python {command}`\n\n{done.stdout.strip()}\n\n<!-- end -->"
        PAGE.write_text(BLOCK.sub(lambda old: block if old[1] == command else old[0], PAGE.read_text()))
    return done.returncode == 0


def main() -> None:
    words = sys.argv[1:] or [""]
    commands = [each for each in BLOCK.findall(PAGE.read_text()) if any(word in each for word in words)]
    if not commands:
        sys.exit(f"No command of {PAGE.name} contains {' or '.join(words)}")
    if failed := [command for command in commands if not refresh(command)]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
