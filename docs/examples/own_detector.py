"""A detector of one's own, in place of dechirp, window_accumulate and detect. It needs no phase and allows no drift."""

import numpy as np

from sfstream import Baseband, Detected, Operator, Preamble, SlidingWindows, chirp, plan, simulate


class median_detector(Operator):
    """Correlate each chirp's length of samples with an up-chirp, and look for a lag at which most of eight peak."""

    accepts, emits = Baseband, Detected

    def __init__(self, upstream, threshold: float = 5.0):
        super().__init__(upstream)
        self.threshold = threshold
        self.flush()

    def flush(self):
        self.windows = SlidingWindows(chirps=8, step=1)
        return ()

    def process(self, baseband):
        matched, found = np.fft.fft(chirp(baseband.channel.sf)).conj(), []
        for window in self.windows.push(baseband):
            powers = np.abs(np.fft.ifft(np.fft.fft(window.iq.reshape(8, -1)) * matched)) ** 2
            usual = np.median(powers, axis=0) * np.log(2) / (np.median(powers) or 1)  # in units of the noise
            if usual.max() > self.threshold:
                found.append(Preamble(start_chip=(window.start + usual.argmax()) / 2, chirps=8, snr=usual.max() - 1))
        yield Detected(baseband, found)


if __name__ == "__main__":
    air = simulate([plan(text, sf=8, m=1) for text in ("one", "two")], snr_db=-10)
    detections = median_detector(air.channelize(air.channels[0]).suppress())
    for packet in detections.sync().estimate_offsets().combine_quasi_sf().block_decode():
        print(packet.payload, packet.status)
