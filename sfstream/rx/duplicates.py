"""The one rule for whether two reports are of the same transmission."""

from sfstream.rx.packet import Packet

REMEMBERED_PACKETS = 512  # more than a busy band carries while one packet is being heard twice
SAME_BINS = 3.0  # two hearings agree on the carrier, but for the integer ambiguity
NEAR_BANDWIDTHS = 0.75  # a receiver that is tuned beside a packet may place it half a bandwidth out
IMAGE_DB = 20.0  # the least by which a radio or a filter rejects an image


def is_repeat(packet: Packet, earlier: Packet, clock_s: float = 0.0) -> bool:
    """Whether `packet` is `earlier` heard again, and no better. `clock_s` is how far their clocks may differ.

    They must be on the air together, in one band, and share their carrier or their end. Only two verified payloads
    can prove them different, since a poor hearing may read anything.
    """
    agree = (packet.payload, packet.node) == (earlier.payload, earlier.node)
    has_failed = packet.verified is False
    if (earlier.verified is False and not has_failed) or (packet.verified and earlier.verified and not agree):
        return False
    if not agree and (packet.sf, packet.bandwidth_hz) != (earlier.sf, earlier.bandwidth_hz):
        return False
    chirp_s, slack_s = 2**earlier.sf / earlier.bandwidth_hz, clock_s * agree
    late_s = packet.time_s - earlier.time_s
    if not -packet.duration_s - slack_s < late_s < earlier.duration_s + slack_s:
        return False
    apart_hz = abs(packet.freq_hz + packet.cfo_hz - earlier.freq_hz - earlier.cfo_hz)
    is_image = (agree or has_failed) and packet.level_dbfs < earlier.level_dbfs - IMAGE_DB
    if apart_hz > NEAR_BANDWIDTHS * earlier.bandwidth_hz and not is_image:
        return False
    ends_alike = abs(late_s + packet.duration_s - earlier.duration_s) < chirp_s + slack_s
    starts_alike = has_failed and abs(late_s) < chirp_s  # its header, and so its end, may be wrong
    apart_hz = min(apart_hz, abs(apart_hz - earlier.bandwidth_hz / 2)) if has_failed else apart_hz  # an alias
    return ends_alike or starts_alike or apart_hz * chirp_s < SAME_BINS
