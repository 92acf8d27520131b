"""Compiles the generated code."""

import ctypes
import random
import re
import subprocess
from itertools import product
from pathlib import Path

import pytest
from planner.sx1278_model import Sx1278

from sfstream.planner import plan
from sfstream.support.errors import SfstreamError

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror"]
CORTEX_M0 = ["-mcpu=cortex-m0", "-mthumb", "-Os", "-ffreestanding", "-nostdlib", "-fstack-usage"]
WRITE = ctypes.CFUNCTYPE(None, ctypes.c_uint8, ctypes.c_uint8)
GUARD = b"\xa5" * 16
RADIOLIB_STAND_IN = Path(__file__).with_name("sketch_host")


def run(*words, cwd):
    done = subprocess.run(words, cwd=cwd, capture_output=True, check=False)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return done.stdout


def library(folder, source):
    (folder / "node.c").write_text(source)
    run("gcc", "-std=c99", *STRICT, "-shared", "-fPIC", "node.c", "-o", "node.so", cwd=folder)
    return ctypes.CDLL(str(folder / "node.so"))


def renamed(header, index):
    """Lets many headers share one compiler run."""
    return re.sub(r"\b(sfstream|SFSTREAM)_", rf"\g<1>{index}_", header)


def every_mode(sf):
    for m, cr, paper, implicit in product(range(6), range(5, 9), (False, True), (False, True)):
        yield {"protocol": "sfusion", "sf": sf, "m": m, "cr": cr, "paper": paper, "implicit": implicit}
    for m, implicit in product(range(6), (False, True)):
        yield {"protocol": "sfusion", "sf": sf, "m": m, "implicit": implicit, "node": 40 * m + sf}
    for m, cr in product((1, 2), range(5, 9)):
        yield {"protocol": "ostinato", "sf": sf, "m": m, "cr": cr}
    yield {"protocol": "lora", "sf": sf}


@pytest.mark.needs("gcc")
@pytest.mark.parametrize("sf", range(7, 13))
def test_c_and_python_encoders_agree_in_every_mode(sf, tmp_path):
    rng, cases, source = random.Random(sf), [], ""
    for index, mode in enumerate(every_mode(sf)):
        smallest = plan(b"x", **mode)
        lengths = [1, smallest.capacity, rng.randint(1, smallest.capacity), rng.randint(1, smallest.capacity)]
        if smallest.fixed_length:
            lengths = [lengths[index // 4 % 4]] * 3
        cases.append((mode, lengths, (lengths[0] if smallest.fixed_length else smallest.capacity) + 1))
        source += renamed(plan(bytes(lengths[0]), **mode).c_header(), index)
        source += f"size_t encode{index}(void *p, size_t n, uint8_t *f) {{ return sfstream{index}_encode(p, n, f); }}\n"
    node = library(tmp_path, source)
    for index, (mode, lengths, too_long) in enumerate(cases):
        for length in (*lengths, 0, too_long, lengths[0] + 2**16):
            payload, fifo = rng.randbytes(min(length, 256)), ctypes.create_string_buffer(bytes(255) + GUARD, 271)
            count = node[f"encode{index}"](payload, ctypes.c_size_t(length), fifo)
            expected = plan(payload, **mode).fifo if length in lengths else b""
            assert (count, fifo.raw) == (len(expected), expected.ljust(255, b"\0") + GUARD), (mode, payload)


NODE = """
void setup(sfstream_write_fn w) { sfstream_setup(w); }
size_t send_packet(sfstream_write_fn w, const void *p, size_t n) { return sfstream_send(w, p, n); }
void nap(sfstream_write_fn w) { sfstream_sleep(w); sfstream_wake(w); }
"""
HOP = "void hop(sfstream_write_fn w, int count) { sfstream_on_hop(w, count); }\n"


def writes_of(function, *arguments):
    writes = []
    function(WRITE(lambda *write: writes.append(write)), *arguments)
    return writes


@pytest.mark.needs("gcc")
@pytest.mark.parametrize("settings", [{"sf": 9}, {"protocol": "lora"}, {"chip": "sx1276", "freq_hz": 868.3e6}])
def test_the_header_drives_the_chip_through_changing_payloads(settings, tmp_path):
    node = library(tmp_path, plan(b"x", **settings).c_header() + NODE)
    chip = Sx1278().run(writes_of(node.setup))
    for payload in (b"the first one", b"2", b"and third"):
        chip.run(writes_of(node.send_packet, payload, ctypes.c_size_t(len(payload))))
        assert chip.finish().sent == plan(payload, **settings).sent
        chip.run(writes_of(node.nap))
    assert writes_of(node.send_packet, bytes(256), ctypes.c_size_t(256)) == []


@pytest.mark.needs("gcc")
@pytest.mark.parametrize(
    ("settings", "first_hop_chirp", "flipped"),
    [
        ({"paper": True}, None, [2, 3, 4, 5, 6, 7]),
        ({"paper": True}, 0, [0, 1, 2, 3, 4, 5, 6, 7]),
        ({"protocol": "ostinato", "m": 1}, None, [2, 3]),
        ({"protocol": "ostinato", "m": 2}, 0, [2, 3, 4, 5]),
    ],
)
def test_the_hop_handler_flips_the_planned_chirps(settings, first_hop_chirp, flipped, tmp_path):
    header = plan(b"x", **settings).c_header()
    assert "UNTRIED ON HARDWARE" in header
    override = "" if first_hop_chirp is None else f"#define SFSTREAM_FIRST_HOP_CHIRP {first_hop_chirp}\n"
    node = library(tmp_path, override + header + NODE + HOP)
    chip = Sx1278().run(writes_of(node.setup) + writes_of(node.send_packet, b"x", ctypes.c_size_t(1)))
    assert (chip.registers[0x24], chip.registers[0x40] >> 4 & 3) == (1, 1)
    seen = []
    for hop, chirp in enumerate(range(2 if first_hop_chirp is None else first_hop_chirp, 40)):
        chip.registers[0x12] |= 0x02
        seen += [chirp] * chip.run(writes_of(node.hop, hop)).inverts
        assert not chip.registers[0x12] & 0x02
    assert seen == flipped


def test_the_default_packet_has_no_handler():
    assert "sfstream_on_hop" not in plan(b"x").c_header() + plan(b"x").arduino_sketch()


@pytest.mark.needs("arm-none-eabi-gcc", "arm-none-eabi-nm", "arm-none-eabi-size")
@pytest.mark.parametrize("settings", [{}, {"sf": 7, "m": 0}, {"m": 5, "paper": True}, {"protocol": "ostinato"}])
def test_it_fits_an_stm32f030f4(settings, tmp_path):
    planned = plan(b"x", **settings)
    encode = "size_t encode(const void *p, size_t n, uint8_t *fifo) { return sfstream_encode(p, n, fifo); }\n"
    (tmp_path / "node.c").write_text(planned.c_header() + NODE + encode + HOP * bool(planned.inverted_symbols))
    run("arm-none-eabi-gcc", "-std=c99", *STRICT, *CORTEX_M0, "-c", "node.c", cwd=tmp_path)
    assert run("arm-none-eabi-nm", "-u", "node.o", cwd=tmp_path) == b"", "no libc, heap, division or floating point"
    text, data, bss = map(int, run("arm-none-eabi-size", "node.o", cwd=tmp_path).split()[6:9])
    # Nothing recurses, so the sum of all frames bounds the stack.
    stack = sum(int(line.split("\t")[1]) for line in (tmp_path / "node.su").read_text().splitlines())
    print(f"{planned.name}: {text + data} bytes of flash, {data + bss} of static RAM, at most {stack} of stack")
    assert text + data < 2048
    assert data + bss + stack < 300


@pytest.mark.parametrize("compiler", [["gcc", "-std=c99", "-xc"], ["g++", "-std=c++11", "-xc++"]])
@pytest.mark.parametrize("settings", [{}, {"paper": True, "implicit": True}, {"chip": "sx1262"}])
def test_the_header_stands_alone_and_may_be_included_twice(compiler, settings, needs, tmp_path):
    needs(compiler[0])
    (tmp_path / "sfstream.h").write_text(plan(b"x", **settings).c_header())
    (tmp_path / "user").write_text('#include "sfstream.h"\n#include "sfstream.h"\n')
    assert run(*compiler, *STRICT, "-O2", "-c", "user", cwd=tmp_path) == b""


AWKWARD = ['"; int x; //', "*/ #error /* a", "a\\", "??/ ??=", "\n#error\r\0001", "é7 ☃", "%s $sf ${x} {0}", "\udcff"]


@pytest.mark.needs("gcc")
def test_text_stays_text(tmp_path):
    payloads, source = [*AWKWARD, b"\x01a\xff0"], "#include <string.h>\n"
    for index, payload in enumerate(payloads):
        source += renamed(plan(payload).c_header(), index)
        literal = f"SFSTREAM{index}_PAYLOAD"
        source += f"int get{index}(char *to) {{ memcpy(to, {literal}, sizeof {literal}); return sizeof {literal}; }}\n"
    node = library(tmp_path, source)
    for index, payload in enumerate(payloads):
        to = ctypes.create_string_buffer(64)
        size = node[f"get{index}"](to)
        assert to.raw[:size] == plan(payload).payload + b"\0"
    assert '#define SFSTREAM_PAYLOAD "21.5 C, 3 m/s"\n' in plan("21.5 C, 3 m/s").arduino_sketch()


def sketch_calls(folder, planned):
    """What a sketch asks of RadioLib and Arduino in setup() and one loop()."""
    (folder / "sketch.cpp").write_text(planned.arduino_sketch())
    run("g++", "-std=c++11", *STRICT, "-I", RADIOLIB_STAND_IN, "sketch.cpp", "-o", "sketch", cwd=folder)
    return run("./sketch", cwd=folder).decode().splitlines()


@pytest.mark.needs("g++")
def test_the_sketch_undoes_what_begin_turns_on(tmp_path):
    planned = plan(AWKWARD[0] + AWKWARD[1][:4], region="EU433")
    assert sketch_calls(tmp_path, planned)[:-1] == [
        "SX1278",
        "begin 433.92 250 12 8 18 10 64",
        "setCurrentLimit 100",
        "implicitHeader 255",
        "setCRC 0",
        "forceLDRO 0",
        "standby",
        f"transmit {planned.fifo.hex()}",
        "sleep",
    ]


@pytest.mark.needs("g++")
@pytest.mark.parametrize(
    ("settings", "calls"),
    [
        ({"chip": "sx1262", "power_dbm": 22}, ["SX1262", "begin 433.92 250 12 8 18 22 64 1.6", "setCurrentLimit 140"]),
        ({"chip": "sx1276", "pa": "rfo", "interval_s": 90}, ["SX1276", "setOutputPower 10 1", "delay 90000"]),
        ({"protocol": "lora", "bandwidth_hz": 41667}, ["begin 433.92 41.7 12 8 18 10 8", "setCRC 1", "forceLDRO 1"]),
        ({"paper": True}, ["setFHSSHoppingPeriod 1", "write 51 38", "write 51 39", "write 18 2"]),
    ],
)
def test_sketch_variants(settings, calls, tmp_path):
    planned = plan("hi", **settings)
    assert {*calls, f"transmit {planned.fifo.hex()}"} <= set(sketch_calls(tmp_path, planned))


@pytest.mark.needs("g++")
def test_the_sketch_keeps_the_regions_interval(tmp_path):
    planned = plan("hi", chip="sx1276", freq_hz=868.3e6, region="EU868")
    assert int(sketch_calls(tmp_path, planned)[-1].split()[1]) == pytest.approx(1e5 * planned.airtime_s, abs=1)


def test_an_interval_leaves_the_duty_cycle_guard_on():
    assert "AIRTIME_FACTOR = 10ul" in plan("hi", region="EU433", interval_s=40).arduino_sketch()


@pytest.mark.parametrize(("pa", "power_dbm"), [("rfo", -4), ("boost", 18), ("boost", 19)])
def test_powers_that_radiolib_gets_wrong_are_refused(pa, power_dbm):
    with pytest.raises(SfstreamError, match="RadioLib cannot"):
        plan(b"x", pa=pa, power_dbm=power_dbm).arduino_sketch()
