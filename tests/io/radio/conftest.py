import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from project import ROOT

from sfstream.protocols.transmission import transmission
from sfstream.sim.link import CHANNELS, bury, radiate

STAND_IN = ROOT / "tools/vendor_stand_in.cpp"
MODULES = ("librtlsdrSupport.so", "libHackRFSupport.so", "libairspySupport.so")


class Bench:
    """The test driver, with a file to play and the log of what it was asked to do."""

    def __init__(self, folder):
        self.file, self.log = folder / "air.cf32", folder / "driver.log"
        self.log.touch()

    def play_noise(self, seconds, rms=0.1):
        pairs = np.random.default_rng(1).normal(0, rms / 2**0.5, (round(seconds * 1e6), 2)).astype(np.float32)
        pairs.tofile(self.file)
        return pairs.view(np.complex64)[:, 0]

    def play_packet(
        self, snr_db, lead_s=0.2, trail_s=0.2, rate_hz=1e6, scale=0.005, payload=b"over the air", **settings
    ):
        rng, sent = np.random.default_rng(1), transmission(payload, **settings)
        signal = radiate(sent, rate_hz, rng, CHANNELS["crystal"].draw(rng))
        samples = bury(signal, snr_db, rate_hz, 250e3, rng, lead_s, trail_s)
        (samples * np.float32(scale)).tofile(self.file)
        return len(samples) / rate_hz

    def device(self, **arguments):
        """Unpaced, so a test's stream must be shorter than the radio's queue: 8 s at 1 MS/s."""
        arguments = {"log": self.log, "speed": 0} | ({"file": self.file} if self.file.exists() else {}) | arguments
        return ",".join(["sftest", *(f"{key}={value}" for key, value in arguments.items())])

    def events(self):
        return self.log.read_text().splitlines()


@pytest.fixture
def bench(soapy_driver, tmp_path):
    return Bench(tmp_path)


class PackagedBench(Bench):
    """The system's own modules, over a stand-in for the vendors' libraries. Only a new process can load that."""

    def __init__(self, folder, libraries):
        super().__init__(folder)
        self.environment = {
            "LD_LIBRARY_PATH": os.pathsep.join(filter(None, [str(libraries), os.environ.get("LD_LIBRARY_PATH")])),
            "SOAPY_SDR_ROOT": libraries,
            "SOAPY_SDR_PLUGIN_PATH": libraries / "modules",
            "STAND_IN_FILE": self.file,
            "STAND_IN_LOG": self.log,
        }

    def python(self, attached, *words, **variables):
        variables = self.environment | {"STAND_IN_RADIO": attached} | variables
        environment = os.environ | {name: str(value) for name, value in variables.items()}
        command = [sys.executable, *map(str, words)]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    def sfstream(self, attached, *words, **variables):
        return self.python(attached, "-m", "sfstream", *words, **variables)

    def state(self):
        """The last value of each setting that reached the vendor's library."""
        return {name: int(value) for name, value in map(str.split, self.events())}


@pytest.fixture(scope="session")
def packaged_libraries(soapy_driver, tmp_path_factory):
    """Only these three modules are linked in, so that no other that is installed searches for radios."""
    folder = tmp_path_factory.mktemp("packaged")
    (folder / "modules").mkdir()
    for name in MODULES:
        module = next(Path("/usr/lib").glob(f"*/SoapySDR/modules*/{name}"), None)
        if module is None:
            pytest.skip(f"SoapySDR's {name} is not installed")
        (folder / "modules" / name).symlink_to(module)
    build = ["g++", "-std=c++17", "-O2", "-shared", "-fPIC", "-pthread", STAND_IN, "-o", folder / "stand_in"]
    subprocess.run(build, check=True)
    for name in ("librtlsdr.so.0", "librtlsdr.so.2", "libhackrf.so.0", "libairspy.so.0"):
        (folder / name).symlink_to("stand_in")
    return folder


@pytest.fixture
def packaged(packaged_libraries, tmp_path):
    return PackagedBench(tmp_path, packaged_libraries)
