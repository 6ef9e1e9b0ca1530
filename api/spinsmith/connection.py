"""Requests to a service, with its failures as the client's errors."""

import contextlib
import hashlib
import os
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

import httpx

from spinsmith.errors import AwayError, InputError, NotFoundError, SpinsmithError

_RETRY_DELAYS_S = 0.2, 0.5, 1.0, 1.0, 1.0, 2.0
_AWAY = {502, 503, 504}
_BAD_INPUT = {400, 401, 403, 409, 413, 422}
_LOOPBACK = {"127.0.0.1", "localhost", "::1"}
_PART_BYTES = 16 * 10**6


class _LostPartsError(SpinsmithError):
    """The service no longer has the earlier parts of an upload."""


class Connection:
    """A service's address and token. Every request that is sent here is safe to repeat."""

    def __init__(self, url: str, token: str | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            address = httpx.URL(self.url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host or (address.port or 0) > 65535:
            raise InputError(f"{url!r} is no address of a service; write it as http://HOST:PORT")
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token holds a character that no token has; copy it again")
        self._http = httpx.Client(
            base_url=self.url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            # A submission is answered once its files have been read and checked.
            timeout=httpx.Timeout(300, connect=10),
            # Loading the certificates takes longer than a request, and plain HTTP has no use for them.
            verify=address.scheme == "https" or address.host not in _LOOPBACK,
            # A campus proxy cannot reach this machine's loopback.
            trust_env=address.host not in _LOOPBACK,
        )

    def close(self) -> None:
        self._http.close()

    def get(self, path: str, **query: str | int | list[str] | None) -> Any:
        """The JSON at a path."""
        return self.call("GET", path, params={k: v for k, v in query.items() if v is not None})

    def call(self, method: str, path: str, **options: Any) -> Any:
        """The JSON of the answer to a request, if it has any."""
        return self._json(self._send(lambda: self._http.build_request(method, path, **options)))

    def create(self, path: str, body: Any, idempotency_key: str | None = None) -> Any:
        """Start a job or a campaign. With its key, a request whose answer was lost can be sent again."""
        return self.call(
            "POST", path, json=body, headers={"Idempotency-Key": idempotency_key or uuid.uuid4().hex}
        )

    def upload(self, name: str, content: BinaryIO) -> str:
        """Store a file, and give the text by which a spec names it.

        A large one goes in parts, under its digest. So a call after a broken one, even in another process, sends
        only the rest, and one for a file that the service has sends nothing.
        """
        if (size := content.seek(0, os.SEEK_END)) > _PART_BYTES:
            # An earlier release has no such route, and parts may have been lost. The whole file still goes at once.
            with contextlib.suppress(NotFoundError, _LostPartsError):
                return self._upload_in_parts(name, content, size)

        def request() -> httpx.Request:
            content.seek(0)
            headers = {"Content-Type": "application/octet-stream"}
            return self._http.build_request(
                "POST", "/v1/files", params={"name": name}, content=content, headers=headers
            )

        return str(self._json(self._send(request))["file"])

    def _upload_in_parts(self, name: str, content: BinaryIO, size: int) -> str:
        content.seek(0)
        digest = hashlib.sha256()
        while part := content.read(_PART_BYTES):
            digest.update(part)
        path = f"/v1/uploads/{digest.hexdigest()}"
        finish = partial(self.call, "POST", path, params={"size_bytes": size, "name": name})
        try:
            stored = str(finish()["file"])
        except _LostPartsError:
            for offset in range(self.get(path)["size_bytes"], size, _PART_BYTES):
                content.seek(offset)
                self.call("PUT", path, params={"offset": offset}, content=content.read(_PART_BYTES))
            stored = str(finish()["file"])
        if not stored.startswith(digest.hexdigest()):
            raise _LostPartsError("the parts do not make the file")
        return stored

    def download(self, path: str, target: BinaryIO) -> None:
        """Write the bytes at a path to a file, as they arrive."""
        self._send(lambda: self._http.build_request("GET", path), target)

    def read(self, path: str, **query: str | None) -> bytes:
        """The bytes at a path."""
        params = {key: value for key, value in query.items() if value is not None}
        return self._send(lambda: self._http.build_request("GET", path, params=params)).content

    def _send(self, request: Callable[[], httpx.Request], target: BinaryIO | None = None) -> httpx.Response:
        for delay_s in _RETRY_DELAYS_S:
            attempt = request()
            try:
                return self._send_once(attempt, target)
            except AwayError as error:
                # A script may submit to a service that it has only just started. A read can fail at once.
                refused = isinstance(error.__cause__, httpx.ConnectError) and attempt.method == "GET"
                if refused or isinstance(error.__cause__, httpx.TimeoutException):
                    raise
                time.sleep(delay_s)
        return self._send_once(request(), target)

    def _send_once(self, request: httpx.Request, target: BinaryIO | None) -> httpx.Response:
        try:
            with contextlib.closing(response := self._http.send(request, stream=True)):
                if target and response.is_success:
                    target.truncate(target.seek(0))
                    target.writelines(response.iter_bytes())
                else:
                    response.read()
        except httpx.RequestError as error:
            raise AwayError(
                f"no service answers at {self.url} ({str(error) or 'timed out'}); "
                "start one with `spinsmith serve`, or set SPINSMITH_URL"
            ) from error
        if response.is_success:
            return response
        try:
            body = response.json()
            detail, problems = str(body["detail"]), body.get("problems", [])
        except (ValueError, KeyError, TypeError):
            detail, problems = f"{self.url} answers {response.status_code} {response.reason_phrase}", []
        if response.status_code == 401:
            detail = f"{self.url} needs a valid token; set SPINSMITH_TOKEN"
        if response.status_code == 404:
            raise NotFoundError(detail)
        if response.status_code == 409 and "/v1/uploads/" in request.url.path:
            raise _LostPartsError(detail)
        if response.status_code in _BAD_INPUT:
            raise InputError(detail, problems)
        raise (AwayError if response.status_code in _AWAY else SpinsmithError)(detail)

    def _json(self, response: httpx.Response) -> Any:
        try:
            return response.json() if response.content else None
        except ValueError:
            raise SpinsmithError(f"{self.url} is not a Spinsmith service; check the address") from None
