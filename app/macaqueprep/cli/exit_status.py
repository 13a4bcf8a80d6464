"""From how a command ended to one message and an exit status."""

import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from macaqueprep.errors import MacaqueprepError, explain_os_error

PROCESSED, SOME_FAILED, UNUSABLE = 0, 1, 2
_SIGNALLED = 128  # plus the signal's number, as shells report it


class _Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def exit_status_of(command: Callable[[], int]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file name may not fit the locale
    try:
        with _stopped_by_signals():
            return command()
    except MacaqueprepError as error:
        message, status = str(error), UNUSABLE
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        sys.stdout = io.StringIO()
        return SOME_FAILED
    except OSError as error:
        message, status = explain_os_error(error), SOME_FAILED
    except KeyboardInterrupt as stop:
        message = "Stopped. Run the same call again to go on: finished steps are kept."
        status = _SIGNALLED + getattr(stop, "number", signal.SIGINT)
    print(f"macaqueprep: {message}", file=sys.stderr)
    return status


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    """SIGTERM, as a scheduler sends it, then tidies up as Ctrl-C does."""
    numbers = (signal.SIGINT, signal.SIGTERM)

    def stop(number: int, _: object) -> None:
        for other in numbers:  # a second signal must not break off the tidying
            signal.signal(other, signal.SIG_IGN)
        raise _Stopped(number)

    is_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, stop) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
