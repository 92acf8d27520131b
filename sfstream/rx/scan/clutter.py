"""Rationing the receivers that are started where one has already been in vain, as on a train of chirps."""

from sfstream.rx.scan.sighting import Sighting

MOST_RETRIES, RETRIES_PER_S = 8.0, 1.0  # the first are saved up for a damaged packet's successor, or a long preamble
FORGOTTEN_S = 3.0  # without a sighting; the narrowest bandwidth is searched only every 2.1 s
LOUDER = 2.0  # than what was tried, and so another signal
REMEMBERED_PLACES = 256


class Clutter:
    def __init__(self) -> None:
        self._retries = MOST_RETRIES
        self._places: list[Sighting] = []  # each lasts until its latest sighting

    def note(self, tried: Sighting) -> None:
        """It gave no packet."""
        others = [each for each in self._places if not each.is_like(tried)]
        self._places = [*others, tried][-REMEMBERED_PLACES:]

    def advance(self, sightings: list[Sighting], now_s: float, passed_s: float) -> None:
        self._retries = min(MOST_RETRIES, self._retries + RETRIES_PER_S * passed_s)
        places = (
            place._replace(stop_s=max(each.stop_s for each in (place, *filter(place.is_like, sightings))))
            for place in self._places
        )
        self._places = [place for place in places if place.stop_s > now_s - FORGOTTEN_S]

    def admits(self, sighting: Sighting) -> bool:
        """Whether to start a receiver. If this is old clutter or its shadow, that uses up a retry."""
        is_old = any(
            sighting.snr < LOUDER * place.snr
            and (place.is_like(sighting) or (place.meets(sighting) and sighting.may_be_cast_by(place)))
            for place in self._places
        )
        if is_old and self._retries < 1:
            return False
        self._retries -= is_old
        return True
