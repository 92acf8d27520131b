"""The one exception that users are meant to see."""


class SfstreamError(Exception):
    """Bad input or a failed run. The message names the cause and, where there is one, the fix."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise SfstreamError(message)
