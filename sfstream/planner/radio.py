"""What each chip can do, and what it draws while doing it."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from sfstream.support.errors import require

SUPPLY_V = 3.3
LEAST_TRANSMIT_MA = 15.0  # roughly the synthesiser and modem without the amplifier
SLEEP_UA = 5.0  # assumed, for a whole node built to sleep; a development board draws far more
MOST_SLEEP_UA = 1e6
MOST_GAIN_DBI = 40
LOW_BAND_BELOW_HZ = 175e6
LOW_BAND_WIDEST_HZ = 125e3
HIGH_POWER_ABOVE_DBM = 17  # the SX127x needs its high-power DAC from here on


class Amplifier(NamedTuple):
    powers_dbm: range
    known_draws: tuple[tuple[int, float], tuple[int, float]]  # (dBm, mA), typical data-sheet values


class Chip(NamedTuple):
    bands_mhz: tuple[tuple[int, int], ...]
    amplifiers: dict[str, Amplifier]
    current_limits_ma: tuple[int, ...]

    def tunes_to(self, freq_hz: float) -> bool:
        return any(low <= freq_hz / 1e6 <= high for low, high in self.bands_mhz)


_SX127X_AMPLIFIERS = {
    "boost": Amplifier(range(2, 21), ((17, 87), (20, 120))),
    "rfo": Amplifier(range(-4, 16), ((7, 20), (13, 29))),
}
SX127X_CURRENT_LIMITS_MA = (*range(45, 121, 5), *range(130, 241, 10))  # by RegOcp code
_SX126X_AMPLIFIERS = {"boost": Amplifier(range(-9, 23), ((14, 45), (22, 118)))}  # the SX1262's figures
_SX126X_CURRENT_LIMITS_MA = tuple(range(5, 141, 5))
CHIPS = {
    "sx1278": Chip(((137, 175), (410, 525)), _SX127X_AMPLIFIERS, SX127X_CURRENT_LIMITS_MA),
    "sx1276": Chip(((137, 175), (410, 525), (862, 1020)), _SX127X_AMPLIFIERS, SX127X_CURRENT_LIMITS_MA),
    "sx1262": Chip(((150, 960),), _SX126X_AMPLIFIERS, _SX126X_CURRENT_LIMITS_MA),
    "sx1268": Chip(((410, 810),), _SX126X_AMPLIFIERS, _SX126X_CURRENT_LIMITS_MA),
}


class Module(NamedTuple):
    chip: str
    band_mhz: tuple[int, int]  # what its antenna network is built for


_LOW_MHZ, _HIGH_MHZ = (410, 525), (803, 1020)
MODULES = {
    "rfm95": Module("sx1276", _HIGH_MHZ),
    "rfm96": Module("sx1278", _LOW_MHZ),
    "rfm98": Module("sx1278", _LOW_MHZ),
    "ra01": Module("sx1278", _LOW_MHZ),
    "ra02": Module("sx1278", _LOW_MHZ),
    "ra01h": Module("sx1276", _HIGH_MHZ),
    "ra01s": Module("sx1268", _LOW_MHZ),
    "ra01sh": Module("sx1262", _HIGH_MHZ),
}


@dataclass(frozen=True)
class Radio:
    """A transmitter's settings, other than its modem's."""

    chip: str = "sx1278"
    freq_hz: float = 433.92e6
    power_dbm: int = 10
    pa: str = "boost"
    chosen_limit_ma: int | None = None
    antenna_gain_dbi: float = 0.0
    sleep_ua: float = SLEEP_UA
    module: str | None = field(default=None, init=False, compare=False)  # if `chip` was given as a module's name

    def __post_init__(self) -> None:
        name = re.sub(r"[ _-]|(?<=9\d)c?w$", "", self.chip.lower())  # RFM95W is RFM95
        require(
            name in CHIPS or name in MODULES,
            f"unknown chip {self.chip!r}; choose one of {', '.join(CHIPS)}, or a module: {', '.join(MODULES)}",
        )
        object.__setattr__(self, "module", name if name in MODULES else None)
        object.__setattr__(self, "chip", MODULES[name].chip if self.module else name)
        self._check_frequency()
        self._check_power()
        require(
            abs(self.antenna_gain_dbi) <= MOST_GAIN_DBI,
            f"the antenna gain must be -{MOST_GAIN_DBI} to {MOST_GAIN_DBI} dBi, not {self.antenna_gain_dbi:g}",
        )
        require(
            0 <= self.sleep_ua <= MOST_SLEEP_UA,
            f"the sleep current must be 0 to {MOST_SLEEP_UA:.0f} uA, not {self.sleep_ua:g}",
        )

    def _check_frequency(self) -> None:
        bands = " and ".join(f"{low}-{high}" for low, high in CHIPS[self.chip].bands_mhz)
        others = " or ".join(name for name, chip in CHIPS.items() if chip.tunes_to(self.freq_hz))
        require(
            CHIPS[self.chip].tunes_to(self.freq_hz),
            f"the {self.name} tunes to {bands} MHz, not {self.freq_hz / 1e6:g} MHz"
            + (f"; --chip {others} can" if others else ""),
        )

    def _check_power(self) -> None:
        chip = CHIPS[self.chip]
        require(self.pa in chip.amplifiers, f"the {self.name} takes --pa {' or '.join(chip.amplifiers)}, not {self.pa}")
        ranges = ", ".join(
            f"{amplifier.powers_dbm[0]} to {amplifier.powers_dbm[-1]} dBm with --pa {name}"
            for name, amplifier in chip.amplifiers.items()
        )
        require(
            self.power_dbm in chip.amplifiers[self.pa].powers_dbm,
            f"the {self.name} cannot send {self.power_dbm} dBm with --pa {self.pa}; it sends {ranges}",
        )
        limits = chip.current_limits_ma
        require(
            self.current_limit_ma in limits,
            f"the {self.name} has no current limit of {self.current_limit_ma} mA; "
            f"the nearest is {min(limits, key=lambda limit: abs(limit - self.current_limit_ma))} mA",
        )

    def check_bandwidth(self, bandwidth_hz: float) -> None:
        require(
            not self.is_sx127x or self.freq_hz > LOW_BAND_BELOW_HZ or bandwidth_hz <= LOW_BAND_WIDEST_HZ,
            f"below 175 MHz the {self.name}'s widest bandwidth is 125 kHz, not {bandwidth_hz / 1e3:g} kHz",
        )

    @property
    def warnings(self) -> list[str]:
        if self.module is None:
            return []
        low_mhz, high_mhz = MODULES[self.module].band_mhz
        if low_mhz <= self.freq_hz / 1e6 <= high_mhz:
            return []
        usual = "433 or 470" if (low_mhz, high_mhz) == _LOW_MHZ else "868 or 915"
        return [
            f"the {self.module.upper()} is built for {usual} MHz, and will radiate little at "
            f"{self.freq_hz / 1e6:g} MHz: give --freq"
        ]

    @property
    def name(self) -> str:
        return self.chip.upper()

    @property
    def is_sx127x(self) -> bool:
        return self.chip.startswith("sx127")

    @property
    def high_power(self) -> bool:
        return self.is_sx127x and self.power_dbm > HIGH_POWER_ABOVE_DBM

    @property
    def current_limit_ma(self) -> int:
        if self.chosen_limit_ma is not None:
            return self.chosen_limit_ma
        return 100 if self.is_sx127x and not self.high_power else 140

    @property
    def current_ma(self) -> float:
        """An estimate: the draw is taken as linear in output amplitude through the data sheet's two points."""
        (low_dbm, low_ma), (high_dbm, high_ma) = CHIPS[self.chip].amplifiers[self.pa].known_draws
        low, high, wanted = (10 ** (dbm / 20) for dbm in (low_dbm, high_dbm, self.power_dbm))
        return max(LEAST_TRANSMIT_MA, low_ma + (high_ma - low_ma) * (wanted - low) / (high - low))

    def energy_j(self, airtime_s: float) -> float:
        return SUPPLY_V * self.current_ma / 1e3 * airtime_s

    def sleep_energy_j(self, asleep_s: float) -> float:
        return SUPPLY_V * self.sleep_ua / 1e6 * asleep_s
