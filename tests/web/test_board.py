import numpy as np
import pytest
from toy_operators import packet

from sfstream import Samples
from sfstream.planner.sensitivity import sensitivity_db
from sfstream.protocols.sfusion import Mode
from sfstream.web.board import MOST_NODES, MOST_PACKETS, MOST_ROWS, Board, Cursor
from sfstream.web.spectra import BINS, ROW_S

RATE_HZ = 20480.0


def play(board, first_s, last_s, size=4096):
    rng = np.random.default_rng(0)
    for start in range(round(first_s * RATE_HZ), round(last_s * RATE_HZ), size):
        iq = 0.1 * np.exp(0.5j * np.pi * np.arange(size)) + 1e-3 * rng.normal(size=size)
        board.add_samples(Samples(iq.astype(np.complex64), start, RATE_HZ, 433.92e6))


def rows_of(news):
    return np.frombuffer(news.rows, [("number", "<u4"), ("steps", "u1", BINS)])


@pytest.mark.parametrize("size", [512, 4096, 20480])
def test_rows_keep_time_across_a_gap_and_show_a_tone_where_it_is(size):
    play(board := Board(), 0, 1, size)
    play(board, 2, 3, size)
    rows = rows_of(board.news(Cursor()))
    assert rows["number"].tolist() == [*range(20), *range(40, 60)]
    assert set(rows["steps"].argmax(axis=1)) == {3 * BINS // 4}
    assert board.spectra.level_dbfs == pytest.approx(-20, abs=0.1)


def test_history_is_bounded_and_a_slow_browser_misses_only_what_is_forgotten():
    board, slow = Board(), Cursor()
    play(board, 0, 1)
    assert len(rows_of(board.news(slow))) == 20
    play(board, 1, 3 + MOST_ROWS * ROW_S)
    for number in range(MOST_PACKETS + 5):
        board.add_packet(packet(node=number))
    news = board.news(slow)
    assert (len(rows_of(news)), len(news.packets), len(news.nodes)) == (MOST_ROWS, MOST_PACKETS, MOST_NODES)
    assert news.packets[0]["number"] == 6 and board.news(slow) == (b"", [], [])


def test_a_packets_samples_outlast_the_recent_ones_but_a_late_packet_has_none():
    play(board := Board(), 0, 3)
    board.add_packet(packet(payload=b"early"))
    play(board, 3, 30)
    board.add_packet(packet(payload=b"late"))
    kept, chunks = board.samples_of(1)
    assert kept.payload == b"early" and chunks[0].start < 1.5 * RATE_HZ < 2 * RATE_HZ < chunks[-1].start
    assert board.samples_of(2) is None and board.samples_of(3) is None


def test_a_node_is_plotted_by_its_own_signal_and_never_made_of_a_damaged_packet():
    board, direct = Board(), {"format": "meshtastic", "sender": "!0000002a", "hops": 0}
    board.add_packet(packet(node=7, snr_db=-30.0))
    board.add_packet(packet(node=8, verified=False))
    board.add_packet(packet(protocol="lora", m=0, decoded=direct))
    board.add_packet(packet(protocol="lora", m=0, snr_db=9.0, decoded=direct | {"hops": 2}))
    numbered, meshed = board.news(Cursor()).nodes
    assert numbered["margin_db"] == pytest.approx(-30 - sensitivity_db(Mode(12, 3, 8)), abs=0.06)
    assert (meshed["address"], meshed["count"], meshed["points"]) == ("!0000002a", 2, [(1.5, -20.0, 0)])
