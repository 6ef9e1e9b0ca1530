"""The connection to Redis, the version of what it holds, and the script that changes it."""

import logging
import time
from importlib import resources
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from spinsmith_service.errors import StartError

FORMAT_VERSION = 1
_SCRIPT = (resources.files(__package__) / "store.lua").read_text("utf-8")

log = logging.getLogger(__name__)


def key(*parts: str) -> str:
    """The name of one of our keys."""
    return ":".join(("spinsmith", *parts))


class Database:
    """A Redis or Valkey server. Any call may raise `redis.RedisError`, and is then safe to repeat."""

    def __init__(self, url: str) -> None:
        try:
            # One more try replaces a connection that a restart of the server has closed.
            self.client: Any = redis.Redis.from_url(
                url,
                protocol=2,
                socket_timeout=10,
                socket_connect_timeout=2,
                retry=Retry(NoBackoff(), 1, (redis.ConnectionError,)),
                max_connections=10_000,
            )
        except ValueError:
            raise StartError("the Redis URL cannot be read; write redis://[:PASSWORD@]HOST:PORT/0") from None
        self._script = self.client.register_script(_SCRIPT)

    def change(self, operation: str, *arguments: str | bytes | int) -> Any:
        """Run an operation of `store.lua`."""
        return self._script(args=[operation, *arguments])

    def open(self, patience_s: float) -> None:
        """Wait for the server, and check that this release can read what it holds."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                self.client.set(key("format_version"), FORMAT_VERSION, nx=True)
                version = int(self.client.get(key("format_version")))
                break
            except redis.BusyLoadingError:
                time.sleep(0.02)
            except redis.RedisError as error:
                hopeless = isinstance(error, redis.AuthenticationError | redis.ResponseError)
                if hopeless or time.monotonic() > deadline:
                    raise StartError(
                        f"Redis cannot be used; check its URL and that it runs: {error}"
                    ) from None
                time.sleep(0.1)
        if version > FORMAT_VERSION:
            raise StartError("the jobs in Redis were stored by a newer Spinsmith; upgrade to open them")

    def warn_unless_durable(self) -> None:
        """Say so if the server may lose a write that it has acknowledged."""
        wanted = {"appendonly": "yes", "appendfsync": "always", "maxmemory-policy": "noeviction"}
        for name, value in wanted.items():
            try:
                found = self.client.config_get(name).get(name)
            except redis.ResponseError:  # Hosted servers keep their configuration to themselves.
                return
            if found != value:
                log.warning("Redis may lose jobs: its %s is %s; set it to %s", name, found, value)

    def close(self) -> None:
        self.client.close()
