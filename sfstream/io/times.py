"""Times as files state them."""

from datetime import UTC, datetime
from typing import Any

from sfstream.support.log import warn


def stated_time(value: Any, name: str) -> datetime | None:
    """An ISO 8601 time from a file's metadata. Samples decode without one, so a bad one is only reported."""
    if value is None:
        return None
    try:
        moment = datetime.fromisoformat(value)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (TypeError, ValueError, OverflowError):
        warn(f"{name}: ignoring the time {value!r:.40}, which is not ISO 8601")
        return None


def unix_time(seconds: float, name: str) -> datetime | None:
    """Recorders write 0 for a time they do not know."""
    try:
        return datetime.fromtimestamp(seconds, UTC) if seconds else None
    except (ValueError, OverflowError, OSError):
        warn(f"{name}: ignoring its start time, {seconds:g} s after 1970")
        return None


def utc_text(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
