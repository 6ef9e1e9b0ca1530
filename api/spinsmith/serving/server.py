"""A service with its HTTP server: for everybody with `serve`, or for one run with `embedded`."""

import _thread
import contextlib
import logging
import secrets
import signal
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import redis as redis_client

from spinsmith.errors import InputError
from spinsmith_service.errors import StartError
from spinsmith_service.logs import log_to_stderr
from spinsmith_service.reuse import SavedResults
from spinsmith_service.service import Service
from spinsmith_service.settings import Settings, load_settings
from spinsmith_workers import registry
from spinsmith_workers.pool.compiling import compiling_ahead
from spinsmith_workers.pool.interface import Pool
from spinsmith_workers.pool.machine import available_cores
from spinsmith_workers.pool.ray_start import is_loopback

_TICK_S = 0.1
WARM_UP_TICK = 10
"""A second after the pool is there, so that jobs which were waiting for it go first."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Endpoint:
    """Where an embedded service listens, and the token that it wants."""

    url: str
    token: str


def serve(
    *,
    host: str | None = None,
    port: int | None = None,
    state: Path | None = None,
    workers: int | None = None,
    redis: str | None = None,
    ray: str | None = None,
) -> None:
    """Run until SIGINT or SIGTERM. What is None comes from the environment or the defaults."""
    settings = load_settings(host=host, port=port, state=state, workers=workers, redis=redis, ray=ray)
    log_to_stderr(settings.log_format)
    registry.own_digest()  # Of the code that runs, which an upgrade may replace on disk before the first campaign.
    # Lists and not events, since a signal's handler must not take a lock that its thread may hold.
    signals: list[int] = []
    failures: list[str] = []
    with contextlib.ExitStack() as stack:
        for number in signal.SIGINT, signal.SIGTERM:
            stack.callback(signal.signal, number, signal.signal(number, lambda n, _: signals.append(n)))
        service, url = stack.enter_context(_running(settings, failures.append))
        log.info("serving at %s, with the state in %s", url, settings.state)
        # The nodes of a cluster compile for themselves.
        stack.enter_context(compiling_ahead(0 if settings.ray else settings.workers or available_cores()))
        ticks_ready = 0
        while not signals and not failures:
            time.sleep(_TICK_S)
            ticks_ready = ticks_ready + 1 if service.scheduler.dispatcher.workers else 0
            if ticks_ready == WARM_UP_TICK:
                service.warm_up()
        log.info("stopping")
    if failures:
        raise StartError(failures[0])


@contextlib.contextmanager
def embedded(
    state: Path,
    workers: int | None,
    with_dashboard: bool = True,
    saved: SavedResults | None = None,
    pool: Pool | None = None,
) -> Iterator[Endpoint]:
    """A quiet service on a free port, closed to the machine's other users. Enter it in the main thread."""
    token = secrets.token_urlsafe(24)
    failures: list[str] = []

    def give_up(reason: str) -> None:
        failures.append(reason)
        _thread.interrupt_main()

    for package in "spinsmith_service", "spinsmith_workers":
        logging.getLogger(package).addHandler(logging.NullHandler())
    try:
        settings = load_settings(host="127.0.0.1", port=0, state=state, workers=workers, tokens=[token])
        private = settings.model_copy(update={"redis": None, "ray": None, "named_tokens": []})
        with _running(private, give_up, with_dashboard, saved, pool) as (_, url):
            yield Endpoint(url, token)
    except StartError as error:
        raise InputError(str(error)) from None
    except KeyboardInterrupt:
        if failures:
            raise InputError(failures[0]) from None
        raise


@contextlib.contextmanager
def running(settings: Settings, on_failure: Callable[[str], None]) -> Iterator[str]:
    """Serve in a thread, and give the URL. `on_failure` is told if the pool then fails to start."""
    with _running(settings, on_failure) as (_, url):
        yield url


@contextlib.contextmanager
def _running(
    settings: Settings,
    on_failure: Callable[[str], None],
    with_dashboard: bool = True,
    saved: SavedResults | None = None,
    pool: Pool | None = None,
) -> Iterator[tuple[Service, str]]:
    with (
        _listen(settings) as listener,
        contextlib.closing(_start(settings, on_failure, saved, pool)) as service,
    ):
        # These imports take a while, in which Ray starts.
        from spinsmith.serving.app import create_app
        from spinsmith.serving.event_loop import serving

        host, port = listener.getsockname()[:2]
        with serving(create_app(service, with_dashboard), listener):
            yield service, f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _start(
    settings: Settings, on_failure: Callable[[str], None], saved: SavedResults | None, pool: Pool | None
) -> Service:
    try:
        return Service(settings, on_failure, saved, pool)
    except redis_client.RedisError as error:
        raise StartError(f"Redis cannot be used: {error}") from None


def _listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    if not is_loopback(host) and not settings.token_names:
        raise StartError(
            f"others can reach {host}, so the service needs tokens; set SPINSMITH_TOKENS to one or more "
            "secrets with commas between them, such as those of `openssl rand -hex 24`"
        )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, TypeError) as error:
        raise StartError(
            f"cannot listen on {host}:{port}; choose another --host or --port: {error}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
