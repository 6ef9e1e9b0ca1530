"""The HTTP server, in a thread of its own."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Future

import uvicorn
from fastapi import FastAPI

_GRACE_S = 3
"""For the requests that are under way at a stop."""
_IDLE_CLOSE_S = 0.003
"""Idle connections close within a few turns of the loop."""
_HUNG_S = 20
"""A server that has not stopped by then is left behind, so that the service still stops."""


class _Server(uvicorn.Server):
    """Stops at once if it is idle, where uvicorn would pause for up to 0.2 s.

    It leaves `should_exit` alone: if that is set during the start, uvicorn 0.34 never closes its sockets.
    """

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.stopping: Future[None] = Future()

    async def main_loop(self) -> None:
        ticking = asyncio.create_task(super().main_loop())
        await asyncio.wrap_future(self.stopping)
        ticking.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        closing = asyncio.create_task(super().shutdown(sockets))
        await asyncio.wait([closing], timeout=_IDLE_CLOSE_S)
        if self.server_state.connections or self.server_state.tasks:
            await closing
        closing.cancel()


@contextlib.contextmanager
def serving(app: FastAPI, listener: socket.socket) -> Iterator[None]:
    """Answer requests on a listening socket until the block ends."""
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_GRACE_S,
    )
    server = _Server(config)
    thread = threading.Thread(target=server.run, args=[[listener]], name="http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.stopping.set_result(None)
        thread.join(_HUNG_S)
