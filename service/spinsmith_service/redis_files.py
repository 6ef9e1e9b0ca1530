"""Uploads and artifacts in Redis, for services that share nothing else."""

import io
from collections.abc import Iterator, Mapping
from typing import BinaryIO

from spinsmith_service.database import Database, key
from spinsmith_service.errors import UnknownNameError
from spinsmith_service.files import CHUNK_BYTES, Download


class RedisFiles:
    """One hash for each upload or job. A file is chunks named by their offsets, and then its size."""

    def __init__(self, database: Database) -> None:
        self._redis = database.client

    def keep_upload(self, digest: str, draft: BinaryIO) -> None:
        if not self._redis.hexists(key("files", digest), "upload"):
            draft.seek(0)
            self._write(digest, "upload", draft)

    def upload(self, digest: str) -> bytes | None:
        found = self._read(digest, "upload")
        return b"".join(found.chunks) if found else None

    def remove_upload(self, digest: str) -> None:
        self._redis.unlink(key("files", digest))

    def write_artifacts(self, job_id: str, token: str, files: Mapping[str, bytes]) -> None:
        for name, content in files.items():
            self._write(job_id, f"{token}/{name}", io.BytesIO(content))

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
        def chunks() -> Iterator[bytes]:
            offset = 0
            while offset < int(size):
                if not (chunk := self._redis.hget(key("files", owner), f"{name}/{offset}")):
                    raise UnknownNameError("the file was deleted while it was being read")
                offset += len(chunk)
                yield chunk

        size = self._redis.hget(key("files", owner), name)
        return None if size is None else Download(int(size), chunks())
