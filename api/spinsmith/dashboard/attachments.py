"""The files that a user has brought to the page, as a spec names them."""

import unicodedata
from typing import Any

from spinsmith.packer import UPLOADED, Packer


class Attachments(Packer):
    """Finds a spec's files by path in the user's folder, or by name among the attached ones; never on this disk."""

    def __init__(self, uploads: dict[str, str], folder: dict[str, str | None]) -> None:
        self._chosen = folder
        self.needs: dict[str, None] = {}
        self._uploads = {unicodedata.normalize("NFC", name): upload for name, upload in uploads.items()}
        self._paths: dict[str, str] = {}
        self.problems: list[dict[str, str]] = []

    def scanner(self, name: str, field: str) -> Any:
        self.problems.append({"field": field, "message": "names a file; save the scanner, and give its name"})
        return name

    def sidecar(self, name: str) -> dict[str, Any]:
        if _in_folder(name) in self._chosen:
            return {"file": name}
        return {"file": last} if (last := _last_part(name)) in self._uploads else {}

    def file(self, name: str, field: str) -> str:
        if UPLOADED.fullmatch(name):
            return name
        if (path := _in_folder(name)) in self._chosen:
            if not self._chosen[path]:
                self.needs[path] = None
            return self._chosen[path] or name
        last = _last_part(name)
        if any(other.startswith(f"{path}/") for other in self._chosen):
            fault = f"{path!r:.100} is a folder, which a browser does not send; make a zip file of it"
            self.problems.append({"field": field, "message": fault})
        elif self._paths.setdefault(last, name) != name:
            fault = f"another file is also called {last!r:.100}, and a browser tells no folders; rename one"
            self.problems.append({"field": field, "message": fault})
        elif last not in self._uploads:
            self.problems.append({"field": field, "message": f"{last!r:.100} is not attached; attach it"})
        return self._uploads.get(last, name)


def _in_folder(path: str) -> str:
    return unicodedata.normalize("NFC", path.replace("\\", "/")).removeprefix("./")


def _last_part(path: str) -> str:
    return _in_folder(path).rpartition("/")[2]
