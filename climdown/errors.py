"""The two ways in which climdown fails on purpose. Each message is one line: the cause, then the way out."""

import errno

DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class InputError(ValueError):
    """The input or the request cannot be served. The command exits with 2."""


class RunError(RuntimeError):
    """The request was sound but the run broke, or a check failed. The command exits with 1."""
