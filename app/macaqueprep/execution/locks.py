"""One call at a time for each participant. The system frees a lock when its call dies.

The group level needs all animals to stand still. So while it has its lock, none is begun.
"""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import count
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from macaqueprep.derivatives.journal import state_folder
from macaqueprep.errors import is_disk_full
from macaqueprep.files import ledger
from macaqueprep.pipeline.tasks import Phases, run_in_turn
from macaqueprep.progress import Progress, Work

logger = logging.getLogger(__name__)

_PATIENCE = 10  # pauses, before the user is told. Most locks are held only for a moment.


def locked(root: Path, owner: str, progress: Progress) -> AbstractContextManager[None]:
    """`owner` is `sub-X`, `group` or `dataset`. Waits for any other call that has it."""
    lock = run_in_turn(_acquired(root, [owner], progress), Work(progress))
    return holding(lock, root, owner, progress)


def animal_lock(root: Path, owner: str, progress: Progress) -> Phases[BaseFileLock]:
    """For its processing. The other animals go on while it waits."""
    return _acquired(root, ["group", owner], progress)


@contextmanager
def holding(lock: BaseFileLock, root: Path, owner: str, progress: Progress) -> Iterator[None]:
    """At the end, the user is told which of the owner's files were kept from being overwritten."""
    try:
        yield
        for sentence in ledger.take_news(root, owner):
            progress.say(sentence)
    finally:
        lock.release()


def _acquired(root: Path, owners: list[str], progress: Progress) -> Phases[BaseFileLock]:
    """The last one's lock, taken at a moment when all are free."""
    ledger.open_ledger(root)
    locks = {}
    for owner in owners:
        state_folder(root, owner).mkdir(parents=True, exist_ok=True)
        locks[owner] = FileLock(
            state_folder(root, owner) / "lock", blocking=False, thread_local=False
        )
    for n_pauses in count():
        try:
            for owner, lock in locks.items():  # noqa: B007 (a message may name it)
                lock.acquire()
            break
        except Timeout:
            if n_pauses == _PATIENCE and owner != "dataset":
                progress.say(
                    f"Another call is writing the files of {owner}. Waiting for it to end."
                )
        except OSError as error:  # some cluster file systems are mounted without locks
            if is_disk_full(error) or isinstance(error, PermissionError):
                raise
            logger.debug("no lock for %s: %s", owner, error)
            if owner != "dataset":
                progress.say(f"warn: This disk has no locks. Start no other call for {owners[-1]}.")
            break
        finally:
            for other in owners[:-1]:
                locks[other].release()
        yield []
    return locks[owners[-1]]
