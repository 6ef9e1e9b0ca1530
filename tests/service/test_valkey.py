"""Which server a service embeds."""

import contextlib
import os
import shlex

import pytest

from spinsmith_service.database import Database
from spinsmith_service.valkey import EmbeddedValkey, server_binaries


@pytest.mark.parametrize("options", ["", "--aof-load-truncated no --appendfilename other.aof"])
def test_a_server_on_the_path_is_preferred_unless_it_cannot_load_the_data(tmp_path, monkeypatch, options):
    folder, own = tmp_path / "valkey", tmp_path / "valkey-server"
    with contextlib.closing(EmbeddedValkey(folder)) as valkey, Database(valkey.url).client as client:
        client.set("job", "kept")
    (folder / "other.aof").write_text("the format of a later release")
    own.write_text(
        f'#!/bin/sh\nexec {shlex.quote(str(server_binaries()[-1]))} "$@" --databases 3 {options}\n'
    )
    own.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with contextlib.closing(EmbeddedValkey(folder)) as valkey, Database(valkey.url).client as client:
        assert client.get("job") == b"kept"
        assert (client.config_get("databases")["databases"] == "3") == (not options)
