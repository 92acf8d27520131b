"""Receives a cf32 file with gr-lora_sdr, for benchmark.py. Run it with a Python that can import GNU Radio.

Arguments: FILE RATE_HZ FREQ_HZ BANDWIDTH_HZ SF. Prints how many packets passed their CRC.
"""

import sys

from gnuradio import blocks, filter, gr, lora_sdr

LDRO_BY_RULE, PREAMBLE = 2, 8


def main(path: str, rate_hz: int, freq_hz: int, bandwidth_hz: int, sf: int) -> None:
    # Without a channel filter in front, the peer loses 6 dB.
    taps = filter.firdes.low_pass(1, rate_hz, 0.55 * bandwidth_hz, 0.2 * bandwidth_hz)
    channel = filter.fft_filter_ccf(1, taps)
    channel.set_min_output_buffer(4 * 2**sf * rate_hz // bandwidth_hz)
    sync = lora_sdr.frame_sync(freq_hz, bandwidth_hz, sf, False, [0x12], rate_hz // bandwidth_hz, PREAMBLE)
    header = lora_sdr.header_decoder(False, 1, 255, True, LDRO_BY_RULE, False)
    check, passed = lora_sdr.crc_verif(0, True), blocks.vector_sink_b()
    soft = lora_sdr.fft_demod(True, True), lora_sdr.gray_mapping(True), lora_sdr.deinterleaver(True)
    graph = gr.top_block()
    graph.connect(blocks.file_source(gr.sizeof_gr_complex, path), channel, sync, *soft)
    graph.connect(soft[-1], lora_sdr.hamming_dec(True), header, lora_sdr.dewhitening(), check)
    graph.connect((check, 0), blocks.null_sink(1))
    graph.connect((check, 1), passed)
    graph.msg_connect((header, "frame_info"), (sync, "frame_info"))
    graph.run()
    print(sum(passed.data()))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
