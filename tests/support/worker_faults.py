"""Functions for a `Worker` to call, most of which end badly."""

import os
import resource
import sys


def look_up_a_missing_key(progress):
    progress.attempting("run-1")
    return {}["axis"]


def return_what_cannot_be_sent(progress):
    return lambda: None


def leave(progress):
    sys.exit("no licence")


def crash(progress):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.abort()


def process_id(progress):
    return os.getpid()
