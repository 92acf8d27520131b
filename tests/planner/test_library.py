"""The node's C library, compiled for this machine."""

import ctypes as c
import json
import math
import random
from itertools import product

import pytest
from planner.avr import write_library
from planner.sx1278_model import SLEEP, TRANSMIT, Sx1278
from planner.test_firmware import CORTEX_M0, RADIOLIB_STAND_IN, STRICT, run

from sfstream.phy.modem import BANDWIDTHS_HZ
from sfstream.planner import plan
from sfstream.planner.firmware.library import library_files
from sfstream.protocols.transmission import transmission
from sfstream.support.errors import SfstreamError

OK, BAD_SETTINGS, BAD_LENGTH, TOO_SOON, NO_RADIO, CUT_OFF, TIMED_OUT = range(7)
SOURCES = ["src/sfstream_packet.c", "src/sfstream_sx127x.c"]
PUT = c.CFUNCTYPE(None, c.c_void_p, c.c_uint8)
TRANSFER = c.CFUNCTYPE(c.c_uint8, c.c_void_p, c.c_uint8, c.c_uint8)
NOW, WAIT = c.CFUNCTYPE(c.c_uint32, c.c_void_p), c.CFUNCTYPE(None, c.c_void_p, c.c_uint32)
USUAL = {"sf": 9, "m": 2, "cr": 8, "sync_word": 0x12, "bandwidth_hz": 250_000, "freq_hz": 433_920_000}
USUAL |= {"power_dbm": 10, "current_limit_ma": 100, "duty_one_in": 10}


class Settings(c.Structure):
    _fields_ = (
        *((name, c.c_uint8) for name in ("sf", "m", "cr", "sync_word", "node")),
        *((name, c.c_uint32) for name in ("bandwidth_hz", "freq_hz")),
        ("power_dbm", c.c_int8),
        *((name, c.c_uint8) for name in ("use_rfo", "current_limit_ma")),
        ("duty_one_in", c.c_uint16),
    )


class Port(c.Structure):
    _fields_ = (("spi", TRANSFER), ("now", NOW), ("wait", WAIT), ("context", c.c_void_p), ("duty", c.c_uint32 * 2))


class Board:
    """The register model with a clock that is about to wrap. A packet lasts `stretch` times its airtime."""

    def __init__(self, library, stretch=1.0, version=0x12):
        self.library, self.stretch, self.version = library, stretch, version
        self.chip, self.ms, self.broken = Sx1278(), 2**32 - 100, []
        self.port = Port(TRANSFER(self.transfer), NOW(lambda _: self.ms % 2**32), WAIT(self.wait))

    def transfer(self, _, first, second):
        if first < 0x80:
            return self.version if first == 0x42 else self.chip.registers[first]
        try:
            self.chip.write(first & 0x7F, second)
        except Exception as error:  # ctypes would swallow it
            self.broken.append(error)
        if self.chip.mode == TRANSMIT and self.chip.packets:
            self.started_ms = self.ms
            self.end_ms = self.ms + 1e3 * self.stretch * self.chip.packets[-1].sent.airtime_s
        return 0

    def wait(self, _, ms):
        self.ms += ms
        if self.chip.mode == TRANSMIT and self.chip.packets and self.ms >= self.end_ms:
            self.chip.finish()

    def send(self, payload=b"hi", **changes):
        settings = Settings(**USUAL | changes)
        status = self.library.sfn_sx127x_send(c.byref(self.port), c.byref(settings), payload, c.c_size_t(len(payload)))
        assert self.broken == []
        return status


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_library(plan(b"x"), tmp_path_factory.mktemp("library"))


@pytest.fixture(scope="module")
def library(needs, folder):
    needs("gcc")
    run("gcc", "-std=c99", *STRICT, "-shared", "-fPIC", *SOURCES, "-o", "node.so", cwd=folder)
    loaded = c.CDLL(str(folder / "node.so"))
    loaded.sfn_encode.restype = loaded.sfn_capacity.restype = c.c_uint8
    return loaded


@pytest.mark.parametrize("sf", range(7, 13))
def test_it_agrees_with_python_in_every_mode(library, sf):
    rng, fifo = random.Random(sf), bytearray()
    put = PUT(lambda _, value: fifo.append(value))
    for m, cr, node in product(range(6), range(5, 9), (0, rng.randint(1, 255))):
        mode = {"sf": sf, "m": m, "cr": cr, "bandwidth_hz": round(rng.choice(BANDWIDTHS_HZ))}
        settings = c.byref(Settings(**mode, node=node))
        most = library.sfn_capacity(settings)
        for length in {0, 1, rng.randint(0, most), max(most - 1, 0), most, most + 1, 257}:
            payload = rng.randbytes(length)
            try:
                sent = transmission(payload, **mode, node=node or None)
                expected = sent.fifo, pytest.approx(1e3 * sent.airtime_s + 0.5, abs=0.7)
            except SfstreamError:
                expected = b"", 0
            fifo.clear()
            assert library.sfn_encode(settings, payload, c.c_size_t(length), put, None) == len(fifo)
            assert (fifo, library.sfn_airtime_ms(settings, c.c_size_t(length))) == expected, (mode, node, length)
            assert bool(fifo) == (1 <= length <= most)


def test_settings_change_between_packets_and_the_radio_sleeps(library):
    board = Board(library)
    for mode, radio in [
        ({"sf": 7, "m": 5, "cr": 5, "node": 9}, {"freq_hz": 868_300_000, "power_dbm": 20, "current_limit_ma": 140}),
        ({"sf": 8, "m": 0, "cr": 6, "bandwidth_hz": 41_700, "sync_word": 0x34}, {"power_dbm": -2, "use_rfo": 1}),
        ({"sf": 12, "m": 3, "cr": 8}, {}),
    ]:
        assert board.send(**mode, **radio) == OK
        on_air, wanted = board.chip.packets[-1], USUAL | radio
        assert (on_air.sent, board.chip.mode) == (transmission(b"hi", **mode), SLEEP)
        assert on_air.freq_hz == pytest.approx(wanted["freq_hz"], abs=31)
        assert (round(on_air.power_dbm), on_air.current_limit_ma) == (wanted["power_dbm"], wanted["current_limit_ma"])
        board.ms += 10**6


@pytest.mark.parametrize(("changes", "factor"), [({}, 10), ({"duty_one_in": 1000}, 1000), ({"power_dbm": 20}, 100)])
def test_the_duty_cycle_is_kept(library, changes, factor):
    board = Board(library)
    assert board.send(**changes) == OK
    airtime_ms = 1e3 * board.chip.packets[0].sent.airtime_s
    board.ms = board.started_ms + math.floor(factor * airtime_ms) - 1
    assert (board.send(), len(board.chip.packets)) == (TOO_SOON, 1)
    board.ms += 4 * factor
    assert board.send() == OK


@pytest.mark.parametrize(("stretch", "status"), [(0, CUT_OFF), (0.9, CUT_OFF), (0.97, OK), (1.05, OK), (99, TIMED_OUT)])
def test_a_cut_off_packet_is_reported_and_charged(library, stretch, status):
    board = Board(library, stretch)
    assert (board.send(), board.chip.mode, board.send()) == (status, SLEEP, TOO_SOON)


def test_nothing_wrong_is_sent(library):
    board = Board(library)
    wrong = {"sf": 6, "m": 6, "cr": 4, "bandwidth_hz": 200_000, "freq_hz": 600_000_000, "power_dbm": 21}
    for name, value in (wrong | {"duty_one_in": 0, "current_limit_ma": 0}).items():
        assert board.send(**{name: value}) == BAD_SETTINGS, name
    assert board.send(b"") == board.send(bytes(64)) == BAD_LENGTH
    assert board.chip.packets == []


def test_every_known_version_sends_and_no_other(library):
    statuses = [Board(library, version=version).send() for version in (0, 0x10, 0x11, 0x12, 0x13, 0x14, 0xFF)]
    assert statuses == [NO_RADIO, NO_RADIO, OK, OK, OK, NO_RADIO, NO_RADIO]


@pytest.mark.needs("arm-none-eabi-gcc", "arm-none-eabi-size")
def test_it_fits_an_stm32f030f4(folder):
    run("arm-none-eabi-gcc", "-std=c99", *STRICT, *CORTEX_M0, "-c", *SOURCES, cwd=folder)
    objects = ["sfstream_packet.o", "sfstream_sx127x.o"]
    run("arm-none-eabi-gcc", *CORTEX_M0, *objects, "-lgcc", "-Wl,-e,sfn_sx127x_send", "-o", "m0.elf", cwd=folder)
    text, data, bss = map(int, run("arm-none-eabi-size", "m0.elf", cwd=folder).split()[6:9])
    # Nothing recurses, so the sum of all frames bounds the stack.
    stack = sum(int(line.split("\t")[1]) for path in folder.glob("*.su") for line in path.read_text().splitlines())
    print(f"Cortex-M0: {text + data} bytes of flash, {data + bss} of static RAM, at most {stack} of stack")
    assert text + data < 4096
    assert data + bss + stack < 600


@pytest.mark.needs("g++")
@pytest.mark.parametrize(("module", "chip"), [("sx1262", "SX1262"), ("ra-01s", "SX1268")])
def test_the_sx126x_example_finds_its_chip_before_it_rests_then_sends_and_sleeps(tmp_path, module, chip):
    planned = plan("hi", chip=module, power_dbm=22)
    write_library(planned, tmp_path)
    sources = ["-xc++", "examples/SX126x/SX126x.ino", SOURCES[0]]
    run("g++", "-std=c++11", *STRICT, "-I", RADIOLIB_STAND_IN, "-Isrc", *sources, "-o", "sketch", cwd=tmp_path)
    calls = ["delay" if "delay" in line else line for line in run("./sketch", cwd=tmp_path).decode().splitlines()]
    set_up = ["begin 433.92 250 12 8 18 22 64 1.6", "setCurrentLimit 140", "implicitHeader 255", "setCRC 0"]
    set_up += ["forceLDRO 0"]
    rest = ["sleep", "delay", "delay"]
    assert calls == [chip, *set_up, *rest, *set_up, f"transmit {planned.fifo.hex()}", *rest]


def test_only_the_examples_depend_on_the_plan():
    one, other = library_files(plan(b"x")), library_files(plan("hello", sf=8, m=1))
    assert {name.split("/")[0] for name in one if one[name] != other[name]} == {"examples"}
    assert f"name={json.loads(one['library.json'])['name']}\n" in one["library.properties"]


@pytest.mark.parametrize("settings", [{"paper": True}, {"implicit": True}, {"protocol": "lora"}])
def test_other_forms_are_refused(settings):
    with pytest.raises(SfstreamError, match="default form"):
        library_files(plan(b"x", **settings))
