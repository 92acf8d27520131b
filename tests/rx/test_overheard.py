"""What the receiver says of signals that give no good packet."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from receiving import drain, on_air, receive

import sfstream
from sfstream.phy import coding
from sfstream.phy.chirps import Waveform
from sfstream.phy.modem import Modem
from sfstream.rx.packet import Overheard
from sfstream.stream.graph import overheard

PAYLOAD = bytes(range(30))


def lora(modem):
    return Waveform(modem, coding.encode(modem, PAYLOAD))


def heard_in(samples, rate, channel):
    source = sfstream.from_array(samples, rate)
    return drain(source, sfstream.receive(source, channel)), overheard(source)


@pytest.mark.parametrize(("sf", "word", "snr_db"), [(7, 0x34, 10), (9, 0x2B, -8), (12, 0xF4, -18)])
def test_another_sync_word_is_named_once(sf, word, snr_db):
    channel = sfstream.Channel(sf=sf)
    packets, heard = heard_in(*on_air(lora(Modem(sf, 250e3, sync_word=word)), snr_db), channel)
    assert packets == []
    assert heard == {Overheard("sync_word", channel, word): 1}


def test_a_preamble_with_no_header_behind_it_is_noted():
    channel, values = sfstream.Channel(sf=9), np.random.default_rng(0).integers(512, size=40).tolist()
    packets, heard = heard_in(*on_air(Waveform(Modem(9, 250e3), values), 5), channel)
    assert packets == []
    assert heard == {Overheard("preamble", channel): 1}


def test_a_good_packet_leaves_nothing_overheard():
    (packet,), heard = heard_in(*on_air(lora(Modem(9, 250e3)), 0), sfstream.Channel(sf=9))
    assert (packet.status, dict(heard)) == ("ok", {})
    assert 0 <= packet.error_probability < 1e-5


def test_a_damaged_packet_without_a_crc_fails():
    samples, rate = on_air(lora(Modem(9, 250e3, cr=5, crc=False)), 10)
    middle = len(samples) // 2
    (packet,) = receive(np.delete(samples, range(middle, middle + 777)), rate, sfstream.Channel(sf=9))
    assert (packet.verified, packet.status) == (False, "failed")


def test_unsure_is_told_from_failed():
    (packet,) = receive(*on_air(lora(Modem(7, 250e3)), 0), sfstream.Channel(sf=7))
    unsure = replace(packet, verified=False, error_probability=2.3412e-4)
    assert (unsure.as_dict()["status"], unsure.as_dict()["error_probability"]) == ("unsure", 2.34e-4)
    assert replace(unsure, error_probability=0.9).status == replace(unsure, error_probability=None).status == "failed"


def test_a_kernel_runs_where_nothing_can_be_cached(tmp_path):
    # root may write anywhere, so numba is given no folder to try.
    script = tmp_path / "uncached.py"
    script.write_text(
        "from numba.core.caching import CacheImpl\n"
        "CacheImpl._locator_classes = []\n"
        "from sfstream.kernels.compiled import kernel\n"
        "@kernel('int64(int64)')\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "print(double(21))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert done.stdout == "42\n"
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1
