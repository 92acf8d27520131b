"""The one exception that users are meant to see."""

import errno


class SfstreamError(Exception):
    """Bad input or a failed run. The message names the cause and, where there is one, the fix."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise SfstreamError(message)


def describe_os_error(error: OSError) -> str:
    return f"disk full: {error.strerror}" if error.errno == errno.ENOSPC else str(error.strerror or error)
