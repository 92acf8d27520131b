import ctypes
import itertools
import shutil
import struct
import subprocess
import sys
from types import SimpleNamespace

import pytest
from planner.sx1278_model import SLEEP, TRANSMIT, Sx1278, json_writes

from sfstream.planner import plan
from sfstream.planner.firmware import python_device as device
from sfstream.planner.firmware.python import python_sender
from sfstream.protocols.sfusion import Mode
from sfstream.protocols.transmission import transmission
from sfstream.support.errors import SfstreamError


class Board:
    """The register model as a bus, and a clock. Packets last `pace` times their airtime."""

    def __init__(self, pace=1.0, version=0x12):
        self.chip, self.pace, self.version, self.ms, self.starts = Sx1278(), pace, version, 0, []

    def transfer(self, data):
        if data[0] & 0x80:
            self.chip.run((data[0] & 0x7F, value) for value in data[1:])
            self.starts += [self.ms] * (len(self.chip.packets) - len(self.starts))
            return bytes(len(data))
        if self.chip.mode == TRANSMIT:
            lasts_ms = 1e3 * self.pace * self.chip.packets[-1].sent.airtime_s
            self.ms += int(min(lasts_ms, 1e4) / 100)  # fewer polls, for speed
            if self.ms - self.starts[-1] >= lasts_ms:
                self.chip.finish()
        return bytes([0, self.version if data[0] == 0x42 else self.chip.registers[data[0]]])

    def now(self):
        return self.ms

    def since(self, start):
        return self.ms - start

    def sleep(self, ms):
        self.ms += ms

    def sender(self, freq_hz=433.92e6, **settings):
        return device.Sender(self, freq_hz, clock=self, **settings)


@pytest.mark.parametrize(("node", "implicit"), list(itertools.product([None, 201], [False, True])))
def test_every_mode_matches_the_reference(node, implicit):
    board = Board()
    sender = board.sender()
    for sf, m, cr in itertools.product(range(7, 13), range(6), range(5, 9)):
        most = Mode(sf, m, cr, False, implicit).capacity
        payload = bytes(range(3, 3 + (1, most - 1, most, most + 1)[cr - 5]))
        mode = {"sf": sf, "m": m, "cr": cr, "node": node, "implicit": implicit}
        try:
            expected = transmission(payload, **mode)
        except SfstreamError:
            with pytest.raises(ValueError, match=r"fit|empty"):
                sender.send(payload, **mode)
            continue
        assert sender.send(payload, **mode) == pytest.approx(1e3 * expected.airtime_s, abs=1.1)
        assert (board.chip.packets[-1].sent, board.chip.mode) == (expected, SLEEP)


@pytest.mark.parametrize(
    "settings",
    [
        {"freq_hz": 868.1e6, "power_dbm": 20, "sync_word": 0x34},
        {"freq_hz": 169.4e6, "bandwidth_hz": 125e3, "current_limit_ma": 130},
        *({"freq_hz": 433.92e6, "pa": "rfo", "power_dbm": dbm} for dbm in (-4, -2, 14)),
    ],
)
def test_radio_settings_match_the_plan(settings):
    board = Board()
    board.sender(**settings).send("hi")
    assert board.chip.packets == [Sx1278().run(json_writes(plan("hi", chip="sx1276", **settings).as_dict())).finish()]


@pytest.mark.parametrize(("settings", "factor"), [({}, 100), ({"duty": 0.1}, 10), ({"duty": 1, "power_dbm": 20}, 100)])
def test_the_duty_cycle_is_kept(settings, factor):
    board = Board()
    sender = board.sender(**settings)
    airtime_ms = sender.send("a long payload")
    sender.send("x", sf=7)
    assert 1 <= (board.starts[1] - board.starts[0]) / (factor * airtime_ms) < 1.03


@pytest.mark.parametrize(("pace", "complaint"), [(0, "cut off"), (0.9, "cut off"), (1e9, "never finished")])
def test_a_failed_packet_raises_sleeps_and_is_charged(pace, complaint):
    board = Board(pace)
    sender = board.sender()
    with pytest.raises(device.RadioError, match=complaint):
        sender.send("x")
    assert board.chip.mode == SLEEP
    assert sender.wait_ms() >= 99e3 * plan("x").airtime_s


@pytest.mark.parametrize("version", [0x11, 0x13])
def test_every_known_version_sends(version):
    board = Board(version=version)
    board.sender().send("x")
    assert len(board.chip.packets) == 1


@pytest.mark.parametrize("version", [0x00, 0x10, 0x14, 0x22, 0xFF])
def test_another_chip_is_refused(version):
    with pytest.raises(device.RadioError, match="version"):
        Board(version=version).sender()


@pytest.mark.parametrize("bad", [{"node": 0}, {"node": 256}, {"sf": 6}, {"m": 6}, {"cr": "4/8"}])
def test_bad_modes(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        device.encode(b"x", **bad)


@pytest.mark.parametrize("settings", [{"protocol": "lora"}, {"paper": True}, {"chip": "sx1262"}])
def test_plans_it_cannot_send(settings):
    with pytest.raises(SfstreamError, match="Python sender"):
        python_sender(plan("x", **settings))


def test_the_example_sends_the_plan_through_spidev(monkeypatch, tmp_path):
    fcntl, board = pytest.importorskip("fcntl"), Board()
    planned = plan(b"{'\xff", sf=9, m=2, cr=6, region="EU433", power_dbm=5, node=9)

    def ioctl(_, request, message):
        if request == 0x40206B00:
            out, back, length = struct.unpack("=QQI12x", message)
            ctypes.memmove(back, board.transfer(ctypes.string_at(out, length)), length)

    def sleep(seconds):
        if len(board.starts) == 2 and board.chip.mode == SLEEP:
            raise KeyboardInterrupt
        board.sleep(round(1e3 * seconds))

    (tmp_path / "spi").touch()
    source = python_sender(planned).replace("/dev/spidev0.0", (tmp_path / "spi").as_posix())
    names = {"__name__": "__main__"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fcntl, "ioctl", ioctl)
        patch.setitem(sys.modules, "time", SimpleNamespace(sleep=sleep, monotonic_ns=lambda: board.ms * 10**6))
        exec(source, names)
    names["bus"].close()
    assert board.chip.packets == 2 * [Sx1278().run(json_writes(planned.as_dict())).finish()]
    assert 60e3 <= board.starts[1] - board.starts[0] <= 66.1e3
    assert "duty=0.1," in source


ON_MICROPYTHON = """
import time, sender
now_ms = getattr(time, "ticks_ms", lambda: time.time() * 1000)
for sf in range(7, 13):
    for m in range(6):
        for node in (None, 201):
            print(list(sender.encode(b"\\xf1", sf, m, 5 + m % 4, node, m == 5)))
class Wires:
    writes, start = [], 0
    def value(self, level):
        self.level = level
    def write_readinto(self, data, answer):
        assert self.level == 0
        if data[0] & 0x80:
            self.writes.extend([(data[0] & 0x7F, value) for value in data[1:]])
            self.start = now_ms()
        else:
            answer[1] = 0x12 if data[0] == 0x42 else 8 * (now_ms() - self.start > 45)
radio = sender.Sender(sender.MachineSpi(*[Wires()] * 2), 433920000, duty=0.5)
radio.send("hi", sf=7, m=0, cr=5, node=7)
radio.rest()
print(Wires.writes)
"""


def test_in_a_bare_interpreter(tmp_path):
    """MicroPython's Unix port if it is installed, and otherwise CPython without its site packages."""
    (tmp_path / "sender.py").write_text(python_sender(plan("x")))
    command = ["micropython", "-X", "heapsize=128k"] if shutil.which("micropython") else [sys.executable, "-S"]
    command += ["-c", ON_MICROPYTHON]
    *fifos, writes = map(eval, subprocess.check_output(command, cwd=tmp_path, text=True, timeout=30).splitlines())
    assert fifos == [
        list(transmission(b"\xf1", sf=sf, m=m, cr=5 + m % 4, node=node, implicit=m == 5).fifo)
        for sf, m, node in itertools.product(range(7, 13), range(6), (None, 201))
    ]
    assert [packet.sent for packet in Sx1278().run(writes).packets] == [transmission(b"hi", sf=7, m=0, cr=5, node=7)]
