"""The connection to Redis, the version of what it holds, and the script that changes it."""

import logging
import math
import re
import time
from collections.abc import Callable
from importlib import resources
from typing import Any, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from spinsmith_service.errors import StartError

FORMAT_VERSION = 1
_WARN_EVERY_S = 60
"""During a failover every write is refused, several times a second."""
_SCRIPT = (resources.files(__package__) / "store.lua").read_text("utf-8")
_WRAPPED = re.compile(r"Error running script .*?: *-(OOM|READONLY) (.*)", re.DOTALL)
"""How Redis 6.2 tells that a script's command was refused."""
_PASSING = "NOREPLICAS", "MISCONF", "BUSY"
"""Refusals that end by themselves, and for which the client has no class."""
T = TypeVar("T")

log = logging.getLogger(__name__)


def key(*parts: str) -> str:
    """The name of one of our keys."""
    return ":".join(("spinsmith", *parts))


def lacks_replicas(error: redis.RedisError) -> bool:
    """Whether the server refuses writes until more of its replicas are back."""
    return "NOREPLICAS" in str(error)


def _may_pass(error: redis.RedisError) -> bool:
    if isinstance(error, redis.ResponseError):
        in_failover = isinstance(error, redis.ReadOnlyError | redis.exceptions.MasterDownError)
        return in_failover or str(error).startswith(_PASSING)
    return not isinstance(error, redis.AuthenticationError)


class Database:
    """A Redis or Valkey server. Any call may raise `redis.RedisError`, and is then safe to repeat.

    Nothing may use MULTI, in which a full Redis refuses even to read. `read` gives several values of one moment.
    """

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
        self._warned_at = -math.inf

    def change(self, operation: str, *arguments: str | bytes | int) -> Any:
        """Run an operation of `store.lua`."""
        return self._write(lambda: self._run(operation, *arguments))

    def read(self, *commands: tuple[str, ...]) -> list[Any]:
        """The replies to commands that read a little, with no change between them."""
        words = (word for command in commands for word in (str(len(command)), *command))
        return list(self._run("read", *words))

    def _run(self, *arguments: str | bytes | int) -> Any:
        try:
            return self._script(args=arguments)
        except redis.ResponseError as error:
            if refusal := _WRAPPED.match(str(error)):
                raise (redis.OutOfMemoryError if refusal[1] == "OOM" else redis.ReadOnlyError)(
                    refusal[2]
                ) from None
            raise

    def check_writable(self) -> None:
        """Raise unless the server takes writes. One that is only out of memory passes: it still deletes."""
        # A replica refuses this, as does a server that cannot save. It changes nothing, so it costs no sync.
        self._write(lambda: self.client.delete(key("probe")))

    def setdefault(self, name: str, value: str | int) -> str:
        """The value of a key, which is set only if it has none, so that a full server can be opened."""
        if self.client.get(key(name)) is None:
            self.client.set(key(name), value, nx=True)
        return str(self.client.get(key(name)).decode())

    def _write(self, call: Callable[[], T]) -> T:
        try:
            return call()
        except redis.ReadOnlyError:
            # After a failover the old primary keeps our connections, as a replica. New ones find its successor.
            if time.monotonic() - self._warned_at > _WARN_EVERY_S:
                self._warned_at = time.monotonic()
                log.warning("Redis has become a read-only replica; connecting again")
            self.client.connection_pool.update_active_connections_for_reconnect()
            self.client.connection_pool.disconnect(inuse_connections=False)
            return call()

    def open(self, patience_s: float) -> None:
        """Wait for the server, and check that this release can read what it holds."""
        deadline = time.monotonic() + patience_s
        while True:
            try:
                self.client.delete(key("probe"))
                version = int(self.setdefault("format_version", FORMAT_VERSION))
                break
            except redis.BusyLoadingError:
                time.sleep(0.02)
            except redis.RedisError as error:
                if not _may_pass(error) or time.monotonic() > deadline:
                    raise StartError(
                        f"Redis cannot be used; check its URL and that it runs: {error}"
                    ) from None
                time.sleep(0.1)
        if version > FORMAT_VERSION:
            raise StartError("the jobs in Redis were stored by a newer Spinsmith; upgrade to open them")

    def warn_unless_durable(self) -> None:
        """Say so if the server may lose a write that it has acknowledged, or has no room for one."""
        try:
            self.client.set(key("probe"), "", xx=True)
        except redis.OutOfMemoryError:
            log.warning("Redis is out of memory, so no job can start; delete finished jobs or give it more")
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
