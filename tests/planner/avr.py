"""Builds the library's SX127x example as the Arduino IDE would for an Uno, and runs it in simavr."""

import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from planner.sx1278_model import Sx1278

from sfstream.planner.firmware.library import library_files

ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
CORE, SPI = ARDUINO / "cores/arduino", ARDUINO / "libraries/SPI/src"
CORE_FILES = ["wiring.c", "wiring_digital.c", "wiring_analog.c", "hooks.c", "main.cpp", "Print.cpp", "WMath.cpp"]
CORE_FILES += ["HardwareSerial.cpp", "HardwareSerial0.cpp", "abi.cpp"]
FLAGS = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-DARDUINO=10819", "-Os", "-flto", "-ffunction-sections"]
FLAGS += ["-fdata-sections", f"-I{CORE}", f"-I{SPI}", f"-I{ARDUINO}/variants/standard"]
FLAGS += ["-DDECIMAL_DIG=__DECIMAL_DIG__"]  # Debian's gcc-avr hides it from C++
AS_C = ["avr-gcc", "-std=gnu11"]
AS_CPP = ["avr-g++", "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics", "-xc++"]
CORE_SOURCES = [*(CORE / name for name in CORE_FILES), SPI / "SPI.cpp"]
UNO_NEEDS = ["avr-gcc", "avr-g++", "avr-size", "gcc", "libelf", "libsimavr"]
UNO_NEEDS += [*CORE_SOURCES, ARDUINO / "variants/standard"]


def output_of(*words, cwd):
    done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_library(planned, folder):
    for name, text in library_files(planned).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


@dataclass
class Run:
    chip: Sx1278 = field(default_factory=Sx1278)
    starts_ms: list = field(default_factory=list)
    serial: str = ""
    asleep_ms: float = 0
    end_ms: float = 0
    flash_bytes: int = 0
    ram_bytes: int = 0  # static, and the deepest stack


class Uno:
    def __init__(self, folder):
        self.folder = folder
        self.core = [self._compiled(path) for path in CORE_SOURCES]
        board = Path(__file__).with_name("simulated_board.c")
        output_of("gcc", "-O2", "-I/usr/include/simavr", board, "-lsimavr", "-lelf", "-o", "board", cwd=folder)

    def _compiled(self, path, *flags):
        compiler = AS_C if path.suffix == ".c" else AS_CPP
        output_of(*compiler, *FLAGS, *flags, "-c", path, "-o", f"{path.name}.o", cwd=self.folder)
        return f"{path.name}.o"

    def run(self, planned, lines=1, stretch=1.0, version=0x12, was_reset=False):
        """Until so many lines are printed. The radio raises TxDone after `stretch` times the planned airtime."""
        folder = write_library(planned, self.folder)
        sources = [*folder.glob("src/*.c"), folder / "examples/SX127x/SX127x.ino"]
        objects = [self._compiled(path, "-Isrc", "-Wall", "-Wextra", "-Werror") for path in sources]
        output_of("avr-gcc", *FLAGS, "-Wl,--gc-sections", *objects, *self.core, "-o", "node.elf", cwd=folder)
        text, data, bss = map(int, output_of("avr-size", "node.elf", cwd=folder).split()[6:9])
        run = Run(flash_bytes=text + data, ram_bytes=data + bss)
        words = (lines, 1e3 * stretch * planned.airtime_s, version, int(was_reset))
        log = output_of("./board", "node.elf", *map(str, words), cwd=folder)
        for line in log.splitlines():
            match line.split():
                case "write", ms, address, value:
                    run.chip.write(int(address), int(value))
                    run.starts_ms += [float(ms)] * (len(run.chip.packets) - len(run.starts_ms))
                case "done", _:
                    run.chip.finish()
                case "serial", code:
                    run.serial += chr(int(code))
                case "end", ms:
                    run.end_ms = float(ms)
                case "asleep", ms:
                    run.asleep_ms = float(ms)
                case "stack", depth:
                    run.ram_bytes += int(depth)
        return run
