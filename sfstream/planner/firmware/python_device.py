"""Sends SFusion packets (air format 1) through an SX1276/7/8/9, from MicroPython or from Python on Linux.

Written by sfstream. It needs no other file. It has been tested against a model of the chip, never on hardware.
"""

import sys
import time

# Annotations name built-in types only, because MicroPython has no typing module.
_MASK, _GOLDEN = 0xFFFFFFFF, 0x9E3779B9
_FIRST_BLOCK = (0xB, 0x2, 0xE, 0xB, 0x1, 0x7, 0x4, 0xF, 0xD, 0xB)
_PREAMBLES, _PILOT_INTERVALS = (16, 16, 32, 64, 96, 128), (16, 8, 4, 8, 1, 1)  # by m
_DIVISORS = (64, 48, 32, 24, 16, 12, 8, 4, 2, 1)  # of 500 kHz, by bandwidth code
_LIMITS_MA = tuple(range(45, 121, 5)) + tuple(range(130, 241, 10))  # by RegOcp code
_OP_MODE, _IRQ_FLAGS, _VERSION = 0x01, 0x12, 0x42
_LORA, _SLEEP, _STANDBY, _TRANSMIT, _TX_DONE = 0x80, 0, 1, 3, 0x08
_POLL_MS = 2


class RadioError(Exception):
    """The chip is absent, or a packet did not go out whole."""


def _require(holds: object, message: str) -> None:
    if not holds:
        raise ValueError(message)


def _within(name: str, value: int, low: int, high: int) -> None:
    _require(isinstance(value, int) and low <= value <= high, f"{name} is an integer, {low} to {high}, not {value}")


def _mix(x: int) -> int:
    x &= _MASK
    x = (x ^ x >> 16) * 0x85EBCA6B & _MASK
    x = (x ^ x >> 13) * 0xC2B2AE35 & _MASK
    return x ^ x >> 16


def _whiten(data: bytes) -> bytes:
    out, w = bytearray(), 0xFF
    for byte in data:
        out.append(byte ^ w)
        w = w << 1 & 0xFF | (w >> 7 ^ w >> 5 ^ w >> 4 ^ w >> 3) & 1
    return bytes(out)


def _block(values: list, sf: int) -> bytearray:
    """The nibbles that make the chip send these four data chirps."""
    nibbles = bytearray(sf)
    for j, value in enumerate(values):
        gray = value ^ value >> 1
        word = gray << j | gray >> sf - j
        for i in range(sf):
            nibbles[i] |= (word >> i & 1) << j
    return nibbles


def _layout(length: int, sf: int, m: int, implicit: bool) -> tuple:
    """(superblocks, tail blocks)"""
    slots, superblocks = (8 * length + (0 if implicit else 12) + sf - 1) // sf, 0
    while slots > 0:
        slots -= 4 if implicit or superblocks % _PILOT_INTERVALS[m] else 3
        superblocks += 1
    return superblocks, min(max(1, 2**m // 2), (512 - sf) // sf - (superblocks << m))


def encode(
    payload: bytes | str, sf: int = 12, m: int = 3, cr: int = 8, node: int | None = None, implicit: bool = False
) -> bytes:
    """The bytes for the chip's FIFO. Text is sent as UTF-8, and `cr` is 5 to 8 for 4/5 to 4/8."""
    _within("sf", sf, 7, 12)
    _within("m", m, 0, 5)
    _within("cr", cr, 5, 8)
    data = payload.encode() if isinstance(payload, str) else bytes(memoryview(payload))
    _require(data, "the payload is empty")
    too_long = f"{len(data)} bytes do not fit SF{sf}+{m}"
    number = b""
    if node is not None:
        _within("node", node, 1, 255)
        number, too_long = bytes((node,)), too_long + " with a node number"
        if _layout(len(data), sf, m, implicit)[1] < max(2, 2**m // 4):
            data += number  # so short a tail cannot tell the number alone
    superblocks, tail = _layout(len(data), sf, m, implicit)
    _require(tail >= 1 and (implicit or len(data) <= 63), too_long)

    h = _mix(1 << 24 | (1 << 20 if implicit else 0) | cr << 16 | sf << 12 | m << 8)
    for byte in bytes((len(data),)) + data + number:
        h = _mix((h ^ byte) + _GOLDEN)
    top = (1 << sf) - 1
    checks = [_mix(h + (i + 1) * _GOLDEN) & top for i in range(4 * tail + 4)]

    stream, bits = int.from_bytes(_whiten(data), "little"), 8 * len(data)
    if not implicit:
        stream, bits = stream << 12 | 1 << 11 | cr - 5 << 9 | m << 6 | len(data), bits + 12
    nibbles = bytearray(_FIRST_BLOCK[: sf - 2])
    for superblock in range(superblocks):
        values = [] if implicit or superblock % _PILOT_INTERVALS[m] else [1 << sf - 1]
        for slot in range(len(values), 4):
            values.append((stream | checks[slot] >> bits << bits if bits < sf else stream) & top)
            stream, bits = stream >> sf, max(0, bits - sf)
        block = _block(values, sf)
        for _ in range(1 << m):
            nibbles.extend(block)
    for at in range(4, len(checks), 4):
        nibbles.extend(_block(checks[at : at + 4], sf))
    nibbles.append(0)  # completes the last byte of an odd count
    return _whiten(bytes(nibbles[at] | nibbles[at + 1] << 4 for at in range(0, len(nibbles) - 1, 2)))


class Clock:
    """Milliseconds, on either Python."""

    def now(self) -> int:
        if sys.implementation.name == "micropython":
            return time.ticks_ms()  # type: ignore[attr-defined]
        return time.monotonic_ns() // 1000000

    def since(self, start: int) -> int:
        if sys.implementation.name == "micropython":
            # Ticks wrap. The mask keeps the answer positive, and never more than the truth.
            return time.ticks_diff(self.now(), start) & time.ticks_add(0, -1)  # type: ignore[attr-defined]
        return self.now() - start

    def sleep(self, ms: int) -> None:
        time.sleep(ms / 1000)


class Bus:
    """Exchanges bytes with the chip, which stays selected from the first to the last."""

    def transfer(self, data: bytes) -> bytes:
        raise NotImplementedError


class MachineSpi(Bus):
    """MicroPython: a machine.SPI in mode 0, and the output machine.Pin wired to NSS."""

    def __init__(self, spi: object, select: object) -> None:
        self._exchange, self._select = spi.write_readinto, select.value  # type: ignore[attr-defined]
        self._select(1)

    def transfer(self, data: bytes) -> bytes:
        answer = bytearray(len(data))
        self._select(0)
        try:
            self._exchange(data, answer)
        finally:
            self._select(1)
        return bytes(answer)


class LinuxSpi(Bus):
    """Linux: a spidev device, whose chip select is wired to NSS."""

    def __init__(self, path: str = "/dev/spidev0.0", speed_hz: int = 1000000) -> None:
        import fcntl
        import os

        try:
            self._file = os.fdopen(os.open(path, os.O_RDWR), "r+b", 0)
            fcntl.ioctl(self._file, 0x40016B01, b"\0")  # SPI_IOC_WR_MODE
        except OSError as error:
            raise RadioError(f"cannot use {path} ({error}): is SPI enabled, and are you in group spi?") from error
        self._speed_hz = speed_hz

    def transfer(self, data: bytes) -> bytes:
        import ctypes
        import fcntl
        import struct

        buffer = ctypes.create_string_buffer(data, len(data))
        at = ctypes.addressof(buffer)
        message = struct.pack("=QQIIHB5x", at, at, len(data), self._speed_hz, 0, 8)  # struct spi_ioc_transfer
        fcntl.ioctl(self._file, 0x40206B00, message)  # SPI_IOC_MESSAGE(1)
        return buffer.raw

    def close(self) -> None:
        self._file.close()


class Sender:
    """One radio. It sleeps except while sending, and is on air for at most the fraction `duty` of the time."""

    def __init__(
        self,
        bus: Bus,
        freq_hz: int,
        bandwidth_hz: float = 250000,
        power_dbm: int = 10,
        pa: str = "boost",
        current_limit_ma: int | None = None,
        sync_word: int = 0x12,
        duty: float = 0.01,
        clock: Clock | None = None,
    ) -> None:
        freq_hz = int(freq_hz)
        bands = ((137, 175), (410, 525), (862, 1020))
        _require(
            any(low * 1000000 <= freq_hz <= high * 1000000 for low, high in bands),
            f"an SX127x tunes to 137-175, 410-525 or 862-1020 MHz, not {freq_hz} Hz",
        )
        codes = [code for code, divisor in enumerate(_DIVISORS) if abs(bandwidth_hz * divisor - 500000) < 5000]
        _require(codes, f"an SX127x has no bandwidth of {bandwidth_hz} Hz")
        _require(freq_hz > 175000000 or codes[0] <= 7, "below 175 MHz the widest bandwidth is 125 kHz")
        _require(pa in ("boost", "rfo"), f"pa is boost or rfo, not {pa}")
        _within("sync_word", sync_word, 0, 255)
        _require(0 < duty <= 1, f"duty is a fraction above 0 and at most 1, not {duty}")
        high_power = power_dbm > 17
        if pa == "boost":
            _within("power_dbm", power_dbm, 2, 20)
            pa_config = 0x80 | power_dbm - (5 if high_power else 2)
        else:
            _within("power_dbm", power_dbm, -4, 15)
            pa_config = 0x70 | power_dbm if power_dbm >= 0 else 0x20 | power_dbm + 3 if power_dbm >= -3 else 0
        limit_ma = (140 if high_power else 100) if current_limit_ma is None else current_limit_ma
        _require(limit_ma in _LIMITS_MA, f"an SX127x has no current limit of {limit_ma} mA")
        steps = (freq_hz * 2**19 + 16000000) // 32000000  # in integers: MicroPython's floats may be too coarse
        self._settings = (
            (0x06, steps >> 16),
            (0x07, steps >> 8 & 0xFF),
            (0x08, steps & 0xFF),
            (0x09, pa_config),
            (0x4D, 0x87 if high_power else 0x84),
            (0x0B, 0x20 | _LIMITS_MA.index(limit_ma)),
            (0x26, 0x04),  # LDRO off
            (0x20, 0),  # the preamble's high byte
            (0x39, sync_word),
            (0x33, 0x27),  # up-chirps
            (0x3B, 0x1D),
            (0x24, 0),  # no hopping
            (0x40, 0x40),  # DIO0 is TxDone
            (0x0E, 0),  # send from the FIFO's start
            (0x0D, 0),
        )
        self._bus, self._clock, self._bandwidth_code = bus, clock or Clock(), codes[0]
        self._port = 0x08 if freq_hz <= 525000000 else 0
        self._duty = min(duty, 0.01) if high_power else duty  # the amplifier's rating above 17 dBm
        self._ended, self._rest_ms = self._clock.now(), 0
        self._check_version()
        self._set_mode(_SLEEP)

    def _read(self, address: int) -> int:
        return self._bus.transfer(bytes((address, 0)))[1]

    def _write(self, address: int, value: int) -> None:
        self._bus.transfer(bytes((0x80 | address, value)))

    def _set_mode(self, mode: int) -> None:
        self._write(_OP_MODE, self._port | mode)

    def _check_version(self) -> None:
        version = self._read(_VERSION)
        if not 0x11 <= version <= 0x13:  # the data sheet's is 0x12, but real chips report its neighbours too
            raise RadioError(f"no SX127x: its version register reads {hex(version)}, not 0x12; check the wiring")

    def wait_ms(self) -> int:
        """How long the duty cycle still holds back the next packet."""
        return max(0, self._rest_ms - self._clock.since(self._ended))

    def rest(self) -> None:
        """Wait out the duty cycle. Do so before exiting or deep sleep, which forget it."""
        while self.wait_ms():
            self._clock.sleep(self.wait_ms())

    def send(
        self,
        payload: bytes | str,
        sf: int = 12,
        m: int = 3,
        cr: int = 8,
        node: int | None = None,
        implicit: bool = False,
    ) -> int:
        """Wait for the duty cycle, send one packet and put the radio to sleep. Returns the airtime in ms."""
        fifo = encode(payload, sf, m, cr, node, implicit)
        blocks = (2 * len(fifo) + 1) // sf  # after the first, with any spill block
        quarter_chirps = 4 * (_PREAMBLES[m] + 8 + blocks * cr) + 17
        airtime_ms = ((quarter_chirps * _DIVISORS[self._bandwidth_code] << sf) + 1999) // 2000
        self.rest()
        self._check_version()
        try:
            self._load(fifo, sf, m, cr)
            self._transmit(airtime_ms)
        finally:
            self._set_mode(_LORA | _SLEEP)
        return airtime_ms

    def _load(self, fifo: bytes, sf: int, m: int, cr: int) -> None:
        # Everything is written for every packet, in case the chip lost power since the last.
        for mode in (_SLEEP, _LORA | _SLEEP, _LORA | _STANDBY):
            self._set_mode(mode)
            self._clock.sleep(1)  # for the crystal to stop or start
        for address, value in self._settings:
            self._write(address, value)
        self._write(0x1D, self._bandwidth_code << 4 | cr - 4 << 1 | 1)  # implicit header
        self._write(0x1E, sf << 4)  # no CRC
        self._write(0x21, _PREAMBLES[m])
        self._write(0x22, len(fifo))
        self._bus.transfer(b"\x80" + fifo)
        self._write(_IRQ_FLAGS, 0xFF)

    def _transmit(self, airtime_ms: int) -> None:
        clock = self._clock
        start = clock.now()
        try:
            self._set_mode(_LORA | _TRANSMIT)
            while True:
                # Judged before the read, so that a pause of this program is not blamed on the chip.
                overdue = clock.since(start) > airtime_ms + airtime_ms // 8 + 50
                if self._read(_IRQ_FLAGS) & _TX_DONE:
                    break
                if overdue:
                    raise RadioError(f"a {airtime_ms} ms packet never finished; check the supply")
                clock.sleep(_POLL_MS)
            took_ms = clock.since(start)
            if took_ms < airtime_ms - airtime_ms // 20 - 1:  # allows for a host clock that is 5% slow
                raise RadioError(f"a {airtime_ms} ms packet was cut off after {took_ms} ms")
        finally:
            # A failed packet may have been on air all along, so it is charged too.
            on_air_ms = max(airtime_ms, clock.since(start))
            self._ended, self._rest_ms = clock.now(), int(on_air_ms / self._duty) - on_air_ms + 1
