"""Scanners that are saved by name, for specs to say `scanner: NAME`."""

import difflib
from collections.abc import Collection
from typing import Any

from pydantic_core import from_json, to_json

from spinsmith_service.database import Database, key
from spinsmith_service.errors import UnknownNameError


class Scanners:
    """A job keeps a copy of its scanner, so a later change does not reach it."""

    def __init__(self, database: Database) -> None:
        self._database, self._redis = database, database.client

    def all(self) -> dict[str, dict[str, Any]]:
        """Each scanner's description, in the order of their names."""
        stored = self._redis.hgetall(key("scanners"))
        return {name.decode(): from_json(stored[name]) for name in sorted(stored, key=bytes.lower)}

    def read(self, name: str) -> dict[str, Any]:
        if (stored := self._redis.hget(key("scanners"), name)) is None:
            names = list(self.all())
            close = difflib.get_close_matches(name[:200], names, n=1)
            known = f"choose among {', '.join(names)}" if names else "`spinsmith scanner NAME FILE` saves one"
            mend = f"did you mean {close[0]!r}?" if close else known
            raise UnknownNameError(f"no scanner is saved as {name!r:.60}; {mend}")
        return dict(from_json(stored))

    def save(self, name: str, description: dict[str, Any], uploads: Collection[str]) -> None:
        self._database.change("save_scanner", name, to_json(description), " ".join(uploads))

    def delete(self, name: str) -> None:
        self.read(name)
        self._database.change("save_scanner", name, "", "")
