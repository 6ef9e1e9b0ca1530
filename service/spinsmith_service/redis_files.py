"""Uploads and artifacts in Redis, for services that share nothing else."""

import io
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

from spinsmith_service.database import Database, key
from spinsmith_service.errors import UnknownNameError
from spinsmith_service.files import CHUNK_BYTES, DELETED, Download


class RedisFiles:
    """One hash for each upload or job. A file is chunks named by their offsets, and then its size."""

    def __init__(self, database: Database) -> None:
        self._redis = database.client

    def keep_upload(self, digest: str, draft: BinaryIO) -> None:
        if not self._redis.hexists(key("files", digest), "upload"):
            draft.seek(0)
            self._write(digest, "upload", draft)

    def upload(self, digest: str) -> Download | None:
        return self._read(digest, "upload")

    def remove_upload(self, digest: str) -> None:
        self._redis.unlink(key("files", digest))

    def write_artifacts(self, job_id: str, token: str, files: Mapping[str, bytes | Path | Download]) -> None:
        for name, content in files.items():
            if isinstance(content, Path):
                stream: BinaryIO = content.open("rb")
            else:
                stream = io.BytesIO(content) if isinstance(content, bytes) else content.stream()
            with stream:
                self._write(job_id, f"{token}/{name}", stream)

    def artifact(self, job_id: str, token: str, name: str) -> Download | None:
        return self._read(job_id, f"{token}/{name}")

    def attempts(self, job_id: str) -> set[str]:
        return {field.decode().partition("/")[0] for field in self._redis.hkeys(key("files", job_id))}

    def remove_artifacts(self, job_id: str, token: str = "") -> None:
        fields = self._redis.hkeys(key("files", job_id))
        if doomed := [field for field in fields if field.decode().startswith(token)]:
            self._redis.hdel(key("files", job_id), *doomed)

    def _write(self, owner: str, name: str, content: BinaryIO) -> None:
        offset = 0
        while chunk := content.read(CHUNK_BYTES):
            self._redis.hset(key("files", owner), f"{name}/{offset}", chunk)
            offset += len(chunk)
        self._redis.hset(key("files", owner), name, offset)

    def _read(self, owner: str, name: str) -> Download | None:
        @lru_cache(maxsize=1)  # Headers are read in small steps.
        def chunk(offset: int) -> bytes:
            if not (found := self._redis.hget(key("files", owner), f"{name}/{offset}")):
                raise UnknownNameError(DELETED)
            return bytes(found)

        def read(offset: int, count: int) -> bytes:
            first = offset - offset % CHUNK_BYTES
            return b"".join(
                chunk(at)[max(offset - at, 0) : offset + count - at]
                for at in range(first, offset + count, CHUNK_BYTES)
            )

        size = self._redis.hget(key("files", owner), name)
        return None if size is None else Download(int(size), read)
