"""The browsers that are signed in."""

import hashlib

from spinsmith_service.database import Database, key

LIFETIME_S = 30 * 86_400
# A full server lets a script go on once it has deleted, so that a user can still sign in to delete jobs.
_BEGIN = "redis.call('DEL', KEYS[1]) redis.call('SET', KEYS[1], '', 'EX', ARGV[1])"


class Sessions:
    """They are in Redis, so all its services agree on them, and a restart neither ends nor revives one."""

    def __init__(self, database: Database) -> None:
        self._database, self._redis = database, database.client

    def begin(self, cookie: str) -> None:
        self._database.check_writable()
        self._redis.eval(_BEGIN, 1, _key(cookie), LIFETIME_S)

    def is_open(self, cookie: str) -> bool:
        return bool(self._redis.exists(_key(cookie)))

    def end(self, cookie: str) -> None:
        self._database.check_writable()
        self._redis.delete(_key(cookie))


def _key(cookie: str) -> str:
    """A digest, so that a backup holds no cookie."""
    return key("session", hashlib.sha256(cookie.encode(errors="replace")).hexdigest())
