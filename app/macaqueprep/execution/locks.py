"""One call at a time for each participant. The system frees a lock when its call dies."""

import fcntl
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from macaqueprep.derivatives.journal import state_folder
from macaqueprep.files import ledger
from macaqueprep.progress import Progress

logger = logging.getLogger(__name__)


@contextmanager
def locked(root: Path, owner: str, progress: Progress) -> Iterator[None]:
    """`owner` is `sub-X`, `group` or `dataset`. Waits for any other call that has it.

    At the end, the user is told which of the owner's files were kept from being overwritten.
    """
    ledger.open_ledger(root)
    state_folder(root, owner).mkdir(parents=True, exist_ok=True)
    with (state_folder(root, owner) / "lock").open("a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if owner != "dataset":  # which is held only for moments
                progress.say(
                    f"Another call is writing the files of {owner}. Waiting for it to end."
                )
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError as error:  # some cluster file systems are mounted without locks
            logger.debug("no lock for %s: %s", owner, error)
            if owner != "dataset":
                progress.say(f"warn: This disk has no locks. Start no other call for {owner}.")
        yield
        for sentence in ledger.take_news(root, owner):
            progress.say(sentence)
