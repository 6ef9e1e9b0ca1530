"""Messages between two of the service's own processes, over a private socket."""

import contextlib
import pickle
import queue
import socket
import threading
from typing import Any


class Channel:
    """One end. Sending never blocks: a thread does the writing, in order."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._reader = connection.makefile("rb")
        self._outbox: queue.SimpleQueue[tuple[Any, ...] | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="channel", daemon=True)
        self._writer.start()

    def send(self, *message: Any) -> None:
        self._outbox.put(message)

    def receive(self) -> tuple[Any, ...] | None:
        """The next message, or None once either end has hung up."""
        try:
            message: tuple[Any, ...] = pickle.load(self._reader)
        except (EOFError, OSError, pickle.UnpicklingError):
            return None
        return message

    def hang_up(self) -> None:
        """Make `receive` return, from any thread."""
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._outbox.put(None)
        self._writer.join()
        self._reader.close()
        self._connection.close()

    def _write(self) -> None:
        with contextlib.suppress(OSError), self._connection.makefile("wb") as stream:
            while (message := self._outbox.get()) is not None:
                pickle.dump(message, stream, protocol=5)
                stream.flush()
                del message
        self.hang_up()
