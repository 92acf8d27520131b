"""The three ways in which APRS 1.0.1 writes a position: plain, compressed and Mic-E."""

import re

from sfstream.payloads.fields import Fields, Malformed, expect

METRES_PER_FOOT, KMH_PER_KNOT = 0.3048, 1.852
_PLAIN = re.compile(
    r"(\d\d)([\d ]{2}\.[\d ]{2})([NS])(.)(\d{3})([\d ]{2}\.[\d ]{2})([EW])(.)(.*)", re.DOTALL | re.ASCII
)
_COMPRESSED = re.compile(r"([/\\A-Za-j])([!-{]{4})([!-{]{4})(.)(.)(.)(.)(.*)", re.DOTALL)
_MOTION = re.compile(r"(\d{3})/(\d{3})", re.ASCII)
_ALTITUDE = re.compile(r"/A=(-\d{5}|\d{6})", re.ASCII)
_MIC_E_ALTITUDE = re.compile(r"([>\]`']?)([!-{]{3})\}")
_MIC_E_DIGITS = dict(zip("0123456789ABCDEFGHIJPQRSTUVWXYKLZ", 3 * "0123456789" + "   ", strict=True))
_MIDDLES = ("", "5", "50", "5.00", "30.00")  # of what one to four blanked digits leave open
WEATHER_SYMBOL = "_"


def _base_91(text: str) -> int:
    return sum((ord(character) - 33) * 91**power for power, character in enumerate(reversed(text)))


def _minutes(text: str, blanks: int) -> float:
    minutes = text[: len(text) - len(_MIDDLES[blanks])] + _MIDDLES[blanks]
    expect(" " not in minutes, "its position has blanks between its digits")
    return float(minutes)


def _finish(out: Fields, latitude: float, longitude: float, symbol: str, comment: str, more: Fields) -> None:
    expect(abs(latitude) <= 90 and abs(longitude) <= 180, "its position is not on Earth")
    if altitude := _ALTITUDE.search(comment):
        more["altitude_m"], comment = int(altitude[1]) * METRES_PER_FOOT, _ALTITUDE.sub("", comment, count=1)
    position = {"latitude": round(latitude, 6), "longitude": round(longitude, 6)}
    out["position"] = position | {name: round(value, 1) for name, value in more.items()}
    out |= {"symbol": symbol, "comment": comment.strip()}


def _read_plain(plain: re.Match[str], out: Fields) -> None:
    blanks, comment, more = plain[2].count(" "), plain[9], {}
    latitude = (int(plain[1]) + _minutes(plain[2], blanks) / 60) * (-1 if plain[3] == "S" else 1)
    longitude = (int(plain[5]) + _minutes(plain[6], blanks) / 60) * (-1 if plain[7] == "W" else 1)
    if plain[8] != WEATHER_SYMBOL and (motion := _MOTION.match(comment)):
        more, comment = {"course": int(motion[1]), "speed_kmh": int(motion[2]) * KMH_PER_KNOT}, comment[motion.end() :]
    _finish(out, latitude, longitude, plain[4] + plain[8], comment, more)


def _read_compressed(packed: re.Match[str], out: Fields) -> None:
    (first, second, kind), more = (ord(packed[index]) - 33 for index in (5, 6, 7)), dict[str, float]()
    if 0 <= first <= 90 and 0 <= second <= 90:
        if kind >> 3 & 3 == 2:  # from a GGA sentence
            more["altitude_m"] = 1.002 ** (91 * first + second) * METRES_PER_FOOT
        elif first < 90 and packed[4] != WEATHER_SYMBOL:
            more |= {"course": 4 * first, "speed_kmh": (1.08**second - 1) * KMH_PER_KNOT}
    latitude, longitude = 90 - _base_91(packed[2]) / 380926, _base_91(packed[3]) / 190463 - 180
    _finish(out, latitude, longitude, packed[1] + packed[4], packed[8], more)


def read_position(body: str, out: Fields) -> None:
    if plain := _PLAIN.fullmatch(body):
        _read_plain(plain, out)
    elif packed := _COMPRESSED.fullmatch(body):
        _read_compressed(packed, out)
    else:
        raise Malformed("its position is in no known form")


def read_mic_e(destination: str, body: str, out: Fields) -> None:
    """The destination's six characters hold the latitude, and three flags."""
    call, codes = destination.partition("-")[0], [ord(character) - 28 for character in body[:6]]
    is_sound = (
        len(call) == 6 and set(call) <= set(_MIC_E_DIGITS) and len(body) >= 8 and all(0 <= c < 100 for c in codes)
    )
    digits = "".join(_MIC_E_DIGITS.get(character, "") for character in call)
    expect(is_sound and digits[:2].isdigit(), "its Mic-E position is damaged")
    is_north, is_far, is_west = (character >= "P" for character in call[3:])
    blanks, degrees = digits.count(" "), codes[0] + 100 * is_far
    degrees -= 80 if 180 <= degrees <= 189 else 190 if degrees >= 190 else 0
    latitude = int(digits[:2]) + _minutes(f"{digits[2:4]}.{digits[4:]}", blanks) / 60
    longitude = degrees + _minutes(f"{codes[1] % 60:02}.{codes[2]:02}", blanks) / 60
    knots, course = (10 * codes[3] + codes[4] // 10) % 800, (100 * (codes[4] % 10) + codes[5]) % 400
    more, comment = {"course": course, "speed_kmh": knots * KMH_PER_KNOT}, body[8:]
    if altitude := _MIC_E_ALTITUDE.match(comment):
        more["altitude_m"], comment = _base_91(altitude[2]) - 10000, altitude[1] + comment[altitude.end() :]
    _finish(
        out, latitude * (1 if is_north else -1), longitude * (-1 if is_west else 1), body[7] + body[6], comment, more
    )
