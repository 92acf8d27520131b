"""Warnings, which go to the logger `sfstream`."""

import logging

MAX_WARNINGS = 5  # of one kind, from one file


class Warner:
    """Logs the first few warnings of one kind, so that a ruined file cannot flood the terminal."""

    def __init__(self) -> None:
        self.count = 0

    def __call__(self, message: str) -> None:
        self.count += 1
        if self.count <= MAX_WARNINGS:
            last = " (further warnings of this kind are left out)" * (self.count == MAX_WARNINGS)
            warn(message + last)


def warn(message: str) -> None:
    logging.getLogger("sfstream").warning("%s", message)
