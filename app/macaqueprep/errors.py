"""Errors whose message is written for the user: what was given, and what would work."""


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
