"""Errors whose message is written for the user: what was given, and what would work."""

import errno


class MacaqueprepError(Exception):
    """Base of every error that macaqueprep raises on purpose."""


class UsageError(MacaqueprepError):
    """The call, the dataset or the template is unusable, so nothing can be processed."""


class InputError(MacaqueprepError):
    """One file cannot be used. Its run or participant fails alone."""

    @property
    def may_pass(self) -> bool:
        """Whether the disk is at fault, and not the file's content."""
        return isinstance(self.__cause__, OSError) and self.__cause__.errno is not None


class ProcessingError(MacaqueprepError):
    """A step gave no usable result. Its run or participant fails alone."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def explain_os_error(error: OSError) -> str:
    place = f" ({error.filename})" if error.filename else ""
    advice = "Free some space" if is_disk_full(error) else "Check the disk and its permissions"
    return (
        f"{error.strerror or error}{place}. {advice}, and run the same call again: finished steps "
        "are kept."
    )
