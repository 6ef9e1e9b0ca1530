"""Follows a page of the manual as a reader would: each of its blocks in turn, in one folder.

    python -m tests.manual.reader PAGE [FOLDER] [--pictures]

A `yaml` block is saved under the name in its first line, and so is any other whose first line is `# NAME.SUFFIX`.
Other `sh` and `python` blocks are run. What a block exports, or starts with `&`, lasts to the end of the page. A `text`
block shows output or a layout. A spec that no command of the page names is run too.

`pages/` may have a module for the page, named after its path, such as `how_to_raw_data.py`. All its parts are optional:

    prepare(folder)        writes the files that the page takes the reader to have. Python can import from `site/`
    after(block, folder)   is called after each block
    check(folder)          asserts what the page promises
    PICTURES               each of the page's pictures in docs/figures, and the file in the folder that it is a copy of
    ONE_SCRIPT             True if the Python blocks share their variables, as a notebook's cells do
"""

import argparse
import importlib
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import httpx
from PIL import Image

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]
SET_UP = ("git clone", "cd ", "make ", "source ", "pip install", "docker ", "kubectl ")
"""Lines that install the project, which `.ci/run` does before these tests, or that need a container engine."""
WIDEST_PICTURE = 1100


class Block(NamedTuple):
    language: str
    text: str

    @property
    def file_name(self):
        named = re.match(r"# ([\w/-]+\.\w+)\n", self.text)
        return named and named[1]


def blocks(page):
    found = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    return [Block(*each) for each in found if each[0] != "text"]


def companion(page):
    name = re.sub(r"\W", "_", page.removeprefix("docs/").removesuffix(".md").lower())
    if (Path(__file__).parent / "pages" / f"{name}.py").exists():
        return importlib.import_module(f"tests.manual.pages.{name}")
    return SimpleNamespace()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Reader:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.port, self.ray_port = folder, stack, free_port(), free_port()
        self.environment = {k: v for k, v in os.environ.items() if not k.startswith("SPINSMITH_")} | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(folder / "site"),
            "SPINSMITH_PORT": str(self.port),
            "SPINSMITH_URL": f"http://127.0.0.1:{self.port}",
            "SPINSMITH_STATE": str(folder / "state"),
        }

    def follow(self, block):
        text = block.text.replace(":8000", f":{self.port}").replace(":6380", f":{self.ray_port}")
        if block.file_name:
            (self.folder / block.file_name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / block.file_name).write_text(text)
        elif block.language == "python":
            self.run([sys.executable, "-W", "error::UserWarning", "-c", text])
        else:
            assert block.language == "sh", f"name the file of this block in its first line:\n{text}"
            self.shell(text)

    def shell(self, text):
        for target in re.findall(r"^make ([\w-]+)", text, re.MULTILINE):
            assert re.search(rf"^{target}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        script = "\n".join(line for line in text.splitlines() if not line.startswith(SET_UP))
        for number, part in enumerate(
            re.split(r"^(spinsmith [^&#\n]*)& *(?:#.*)?$", script, flags=re.MULTILINE)
        ):
            if number % 2:
                self.start(part.split())
            elif part.strip():
                self.run(["bash", "-e", "-o", "pipefail", "-c", f"{part}\nenv -0 > .exported"])
                exported = (self.folder / ".exported").read_text().split("\0")
                self.environment = dict(each.split("=", 1) for each in exported if each)

    def run(self, command):
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, f"{command[-1]}\n{done.stdout}\n{done.stderr}"
        with (self.folder / "printed.txt").open("a") as printed:
            printed.write(done.stderr + done.stdout)

    def start(self, command):
        """A reader sees that a service is up before typing on."""
        process = self.stack.enter_context(subprocess.Popen(command, cwd=self.folder, env=self.environment))
        self.stack.callback(process.terminate)
        while command[1] == "serve":
            assert process.poll() is None, f"{command} ended with {process.returncode}"
            try:
                httpx.get(f"http://127.0.0.1:{self.port}/healthz", trust_env=False)
                return
            except httpx.TransportError:
                time.sleep(0.1)


def follow(page, folder):
    """Do all that the page says, and check what it promises. What its commands print is in `printed.txt`."""
    module, steps = companion(page), blocks(page)
    if getattr(module, "ONE_SCRIPT", False):
        cells = [step for step in steps if step.language == "python" and not step.file_name]
        steps = [step for step in steps if step not in cells]
        steps.append(Block("python", "\n".join(cell.text for cell in cells)))
    getattr(module, "prepare", lambda folder: None)(folder)
    with ExitStack() as stack:
        reader = Reader(folder, stack)
        for step in steps:
            reader.follow(step)
            is_spec = step.language == "yaml" and re.search(r"^(kind|base):", step.text, re.MULTILINE)
            if is_spec and not any(step.file_name in other.text for other in steps if other is not step):
                reader.shell(f"spinsmith run {step.file_name} --out {Path(step.file_name).stem}")
            getattr(module, "after", lambda block, folder: None)(step, folder)
        getattr(module, "check", lambda folder: None)(folder)
    for source in getattr(module, "PICTURES", {}).values():
        assert (folder / source).exists(), f"the page shows {source}, which it does not make"


def copy_pictures(page, folder):
    for name, source in getattr(companion(page), "PICTURES", {}).items():
        with Image.open(folder / source) as original:
            image = original.convert("RGB")
        image.thumbnail((WIDEST_PICTURE, 3 * WIDEST_PICTURE), Image.Resampling.LANCZOS)
        image.quantize(256, dither=Image.Dither.NONE).save(ROOT / "docs" / "figures" / name, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("page", choices=PAGES, metavar="PAGE")
    parser.add_argument("folder", nargs="?", type=Path, help="an empty one; by default a new temporary one")
    parser.add_argument("--pictures", action="store_true", help="renew the page's pictures in docs/figures")
    options = parser.parse_args()
    kept = (options.folder or Path(tempfile.mkdtemp())).resolve()
    kept.mkdir(parents=True, exist_ok=True)
    print(f"Following {options.page} in {kept}", flush=True)
    follow(options.page, kept)
    if options.pictures:
        copy_pictures(options.page, kept)
