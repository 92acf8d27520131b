"""A combiner of one's own, in place of combine_quasi_sf: the copies' powers, added up."""

import numpy as np

from sfstream import Burst, Combined, matched_filter, plan, simulate


def combine(burst: Burst) -> Combined:
    view, frame = burst.views[0], burst.frame
    powers = np.abs(matched_filter(view.baseband, view.offsets)) ** 2  # one row a chirp, in units of the noise
    snr = max(powers[: view.preamble, 0].mean() - 1, 0.1)
    llrs = powers * snr / (1 + snr) - np.log1p(snr)  # a decoder needs log-likelihoods, and not just their order

    def added(block):
        return llrs[view.of_payload(block.chirps)].reshape(block.copies, block.columns, -1).sum(axis=0)

    return Combined(burst, [added(block) for block in frame.blocks], [added(block) for block in frame.tail_layout])


if __name__ == "__main__":
    air = simulate([plan(text, sf=8, m=1) for text in ("one", "two")], snr_db=-14)
    bursts = air.channelize(air.channels[0]).suppress().dechirp().window_accumulate().detect().sync()
    for packet in bursts.estimate_offsets().map(combine).block_decode().cancel():
        print(packet.payload, packet.status)
