import numpy as np
import pytest


class Bench:
    """The test driver, with a file to play and the log of what it was asked to do."""

    def __init__(self, folder):
        self.file, self.log = folder / "air.cf32", folder / "driver.log"
        self.log.touch()

    def play_noise(self, seconds, rms=0.1):
        pairs = np.random.default_rng(1).normal(0, rms / 2**0.5, (round(seconds * 1e6), 2)).astype(np.float32)
        pairs.tofile(self.file)
        return pairs.view(np.complex64)[:, 0]

    def device(self, **arguments):
        """Unpaced, so a test's stream must be shorter than the radio's queue: 8 s at 1 MS/s."""
        arguments = {"log": self.log, "speed": 0} | ({"file": self.file} if self.file.exists() else {}) | arguments
        return ",".join(["sftest", *(f"{key}={value}" for key, value in arguments.items())])

    def events(self):
        return self.log.read_text().splitlines()


@pytest.fixture
def bench(soapy_driver, tmp_path):
    return Bench(tmp_path)
