"""SF5 and SF6."""

import pytest
from receiving import on_air, outcomes, receive

from sfstream import Channel, Implicit, SfstreamError
from sfstream.phy.modem import Modem
from sfstream.protocols.transmission import Transmission


@pytest.mark.parametrize(("cr", "snr_db"), [(5, -5), (8, -7), (6, 30)])
def test_sf6_without_a_header(cr, snr_db):
    sent = Transmission(
        Modem(6, 125e3, cr, sync_word=0x34, implicit_header=True, sx127x=True), b"as an SX127x sends it"
    )
    channel = Channel(433.92e6, 125e3, 6, "lora", 0x34, implicit=Implicit(len(sent.fifo), cr))
    assert outcomes(receive(*on_air(sent, snr_db, cr, "crystal"), channel)) == [(sent.fifo, True)]


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(("cr", "above_limit_db"), [(5, 0), (8, -1), (7, 30)])
@pytest.mark.parametrize("sf", [5, 6])
def test_sf5_and_sf6_as_an_sx126x_sends_them(sf, cr, above_limit_db, implicit):
    sent = Transmission(Modem(sf, 250e3, cr, 12, implicit_header=implicit), b"as an SX126x sends it")
    channel = Channel(sf=sf, protocols="lora", implicit=Implicit(len(sent.fifo), cr) if implicit else None)
    air = on_air(sent, 10 - 2.5 * sf + above_limit_db, cr, "crystal")
    assert outcomes(receive(*air, channel)) == [(sent.fifo, True)]


def test_sfusion_is_refused_below_sf7():
    with pytest.raises(SfstreamError, match="--protocol lora"):
        Channel(sf=6)
