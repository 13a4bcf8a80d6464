"""How many of a participant's runs are done, and how long the rest will take."""

import time
from collections.abc import Mapping

from macaqueprep.progress import Progress


class Countdown:
    """`sizes` has the work that each run is expected to be, and 0 for one that may be stored."""

    def __init__(self, name: str, sizes: Mapping[str, float], progress: Progress) -> None:
        self._name = name
        self._sizes = sizes
        self._left = dict(sizes)
        self._progress = progress
        self._start_s = time.monotonic()

    def done(self, run: str) -> None:
        del self._left[run]
        if len(self._sizes) < 2:
            return
        n_left = len(self._left)
        message = f"{self._name}: {len(self._sizes) - n_left} of {len(self._sizes)} runs done"
        message += f", {n_left} to do" if n_left else ""
        to_do = sum(self._left.values())
        if to_do and (done := sum(self._sizes.values()) - to_do):
            message += (
                f", about {_in_words((time.monotonic() - self._start_s) * to_do / done)} left"
            )
        self._progress.say(f"{message}.")


def _in_words(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{max(round(seconds / 5), 1) * 5} s"
