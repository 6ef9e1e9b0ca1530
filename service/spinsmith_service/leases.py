"""Jobs in Redis, as schedulers take, advance and finish them.

A lease's token is new at each claim, and Redis checks it in the same script as each write. So a service
that was paused or cut off cannot touch a job that another has taken since.
"""

from collections.abc import Collection
from dataclasses import dataclass

from spinsmith_service.database import Database, key
from spinsmith_service.records import Ending, Job, Point, Preview, Standing
from spinsmith_service.store import new_id


@dataclass(frozen=True)
class Lease:
    """The right to run a job."""

    job_id: str
    token: str
    lane: str
    """The job's queue: its campaign's id, or `kind:<kind>`."""
    strikes: int
    """How many owners have died since the job last finished a round."""

    @property
    def is_suspect(self) -> bool:
        return self.strikes >= 2

    @property
    def in_campaign(self) -> bool:
        return not self.lane.startswith("kind:")


class Leases:
    """The methods that take a lease change nothing, and return False, once it is lost."""

    def __init__(self, database: Database, lease_s: float) -> None:
        self._database, self.lease_s, self._lease_ms = database, lease_s, round(lease_s * 1000)

    def claim(self, skip_lanes: Collection[str] = (), take_suspect: bool = True) -> Lease | None:
        token = new_id()
        found = self._database.change("claim", token, self._lease_ms, int(take_suspect), *skip_lanes)
        return Lease(found[0].decode(), token, found[1].decode(), found[2]) if found else None

    def renew(self, leases: Collection[Lease]) -> set[str]:
        """Returns the tokens of those that are lost."""
        pairs = (part for lease in leases for part in (lease.job_id, lease.token))
        return {token.decode() for token in self._database.change("renew", self._lease_ms, *pairs)}

    def reap(self, *, everything: bool = False) -> list[str]:
        """Queue again the jobs whose leases have run out, or all that are running. Returns their ids."""
        return [job_id.decode() for job_id in self._database.change("reap", int(everything))]

    def release(self, lease: Lease) -> None:
        """Hand a job back to the queue."""
        self._database.change("release", lease.job_id, lease.token)

    def checkpoint(self, lease: Lease) -> tuple[int, bytes] | None:
        """The number of rounds that are stored, and the state after them."""
        # Only the lease's owner changes the two, and an owner that has lost it can store nothing.
        pipeline = self._database.client.pipeline(transaction=False).hget(key("job", lease.job_id), "round")
        rounds, state = pipeline.get(key("checkpoint", lease.job_id)).execute()
        return None if rounds is None or state is None else (int(rounds), state)

    def save(
        self,
        lease: Lease,
        rounds: int,
        state: bytes,
        standing: Standing,
        preview: Preview | None,
        recipe: str = "",
    ) -> bool:
        """Store the state after a number of rounds, with a point of the history for each round."""
        point = Point(done=standing.progress.done, best=standing.best, elapsed_s=standing.elapsed_s)
        parts = standing, point if rounds else None, preview
        texts = (part.model_dump_json() if part else "" for part in parts)
        return bool(self._database.change("save", lease.job_id, lease.token, rounds, state, *texts, recipe))

    def tick(self, lease: Lease, standing: Standing) -> bool:
        """Store the standing in the middle of a round."""
        return bool(self._database.change("tick", lease.job_id, lease.token, standing.model_dump_json()))

    def finish(self, lease: Lease, ending: Ending, standing: Standing, reused: Job | None = None) -> bool:
        """`reused` is the job whose result this one has taken."""
        state = "succeeded" if ending.error is None else "failed"
        texts = ending.model_dump_json(), standing.model_dump_json()
        warned = int(state == "succeeded" and bool(ending.warnings))
        source = (reused.id, reused.recipe or "") if reused else ("", "")
        facts = warned, int(bool(ending.artifacts)), *source
        return bool(self._database.change("finish", lease.job_id, lease.token, state, *texts, *facts))
