"""The service's settings. Each is also the environment variable SPINSMITH_<NAME>."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from spinsmith_service.errors import StartError
from spinsmith_workers.formats.limits import DEFAULT_MAX_ARRAY_MB
from spinsmith_workers.pool.ray_start import split_address

MB = 10**6


def _split(value: object) -> object:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _name_and_token(entry: SecretStr) -> tuple[str, str]:
    name, _, token = entry.get_secret_value().partition(":")
    return name.strip(), token.strip()


def _default_state() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "spinsmith"


class Settings(BaseSettings):
    """`scripts/service_reference.py` makes the manual's table from the fields' docstrings."""

    model_config = SettingsConfigDict(env_prefix="SPINSMITH_", env_ignore_empty=True, frozen=True)

    host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. Any other than loopback needs tokens."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on. With 0, the service picks a free one."""
    state: Path = Field(default_factory=_default_state)
    """The folder that keeps uploads, results and the embedded Valkey. By default it is `~/.local/state/spinsmith`."""
    workers: int | None = Field(default=None, ge=1, le=100_000)
    """How many cores compute. By default all do. On a cluster, it is the most workers that this service uses."""
    redis: SecretStr | None = None
    """The URL of a Redis to use in place of the embedded one. If it has a password, set the variable and not the
    option, which `ps` would show."""
    ray: str | None = None
    """The `HOST:PORT` of a Ray cluster's head, to use in place of a private Ray."""
    files: Literal["redis", "folder"] | None = None
    """Where a service with an external Redis keeps uploads and results: in `redis`, which is the default, or in the
    state `folder`. The first service of that Redis decides."""
    tokens: Annotated[list[SecretStr], NoDecode, BeforeValidator(_split)] = []
    """The users' tokens, with commas between them."""
    named_tokens: Annotated[list[SecretStr], NoDecode, BeforeValidator(_split)] = []
    """More tokens, each as `NAME:TOKEN`. A job then tells who sent it. This is a setting of its own, since a plain
    token may hold a colon."""
    allowed_hosts: Annotated[list[str], NoDecode, BeforeValidator(_split)] = []
    """The names of a proxy in front of the service, with commas between them."""
    log_format: Literal["auto", "json", "text"] = "auto"
    """`json` or `text`. With `auto`, the log is text on a terminal and JSON elsewhere."""
    lease_s: float = Field(default=10, ge=0.5, le=3600)
    """How long a service that has gone silent keeps its jobs, before another takes them over."""
    max_body_mb: int = Field(default=16, ge=1)
    """The largest spec or campaign. A larger one gets the status 413."""
    max_upload_mb: int = Field(default=20_000, ge=1)
    """The largest file. A larger one gets the status 413."""
    # Only checked here. The readers of files take it from the environment.
    max_array_mb: int = Field(default=DEFAULT_MAX_ARRAY_MB, ge=1)
    """The most that the arrays of one spec may take when they are read whole, counted at 16 bytes a value."""
    max_job_memory_mb: int = Field(default=8000, ge=1)
    """A job is refused if it estimates that one worker needs more memory than this."""
    max_queued_jobs: int = Field(default=100_000, ge=1)
    """The most jobs that can wait. Further submissions get the status 429."""
    max_campaign_jobs: int = Field(default=10_000, ge=1)
    """The most jobs in one campaign."""
    max_job_core_hours: float | None = Field(default=None, gt=0)
    """A job is refused if it is estimated to take longer. A plug-in that gives no estimate is not held to this."""
    max_campaign_core_hours: float | None = Field(default=None, gt=0)
    """The same for all the jobs of a campaign together."""
    keep_days: float | None = Field(default=None, gt=0, le=36_500)
    """Jobs are deleted so long after they finish, and a campaign so long after its last job. By default all are
    kept."""

    @property
    def token_names(self) -> dict[str, str | None]:
        """Each token, with its name if it has one."""
        unnamed: dict[str, str | None] = {token.get_secret_value(): None for token in self.tokens}
        return unnamed | {token: name for name, token in map(_name_and_token, self.named_tokens)}

    @field_validator("named_tokens")
    @classmethod
    def _are_named(cls, entries: list[SecretStr]) -> list[SecretStr]:
        pairs = list(map(_name_and_token, entries))
        if not all(name and token for name, token in pairs):
            raise ValueError("should be NAME:TOKEN, with commas between several")
        if len(set(pairs)) > len({token for _, token in pairs}):
            raise ValueError("gives one token two names; give each name its own")
        return entries

    @field_validator("ray")
    @classmethod
    def _is_an_address(cls, address: str | None) -> str | None:
        if address is not None:
            split_address(address)
        return address


def load_settings(**given: Any) -> Settings:
    """The values given, and for those that are None the environment's or the defaults."""
    try:
        return Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        # Without the inputs, which may be secrets.
        faults = (
            f"{fault['loc'][0]} (SPINSMITH_{str(fault['loc'][0]).upper()}): "
            + fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
            for fault in error.errors()
        )
        raise StartError("\n".join(faults)) from None
