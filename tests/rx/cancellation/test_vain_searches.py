import numpy as np
import pytest

import sfstream
from sfstream.rx.cancellation.progress import Progress
from sfstream.rx.scheduling.vain import Search, VainSearches
from sfstream.rx.sync.identification import Identifier
from sfstream.rx.work import Budget


def test_a_later_round_repeats_a_search_that_found_no_frame_only_on_changed_samples(monkeypatch):
    cut_at_its_payload = 0.11 * sfstream.modulate(sfstream.plan(b"lost", sf=8, m=1))[: round(20.25 * 512)]
    air = np.pad(cut_at_its_payload, 300 * 512)
    air = (air + np.random.default_rng(1).standard_normal(2 * len(air)).view(complex)) / 10
    searches, guesses, in_vain = [], Identifier.guesses, VainSearches()
    monkeypatch.setattr(Identifier, "guesses", lambda self, budget: searches.append(budget) or guesses(self, budget))

    def searches_in(samples, budget):
        searches.clear()
        baseband = sfstream.from_array(samples, 500e3).channelize(sfstream.Channel(sf=8))
        bursts = baseband.dechirp().window_accumulate().detect().sync()
        Progress([bursts._step]).take_over(budget, in_vain, None)
        assert list(bursts) == []
        return len(searches)

    first = searches_in(air, None)
    assert first > 0 and searches_in(air, Budget(250e3)) == 0
    air[330 * 512 :] *= 0.9
    assert searches_in(air, Budget(250e3)) == first


@pytest.mark.parametrize(
    "change", [{"energy": 99}, {"heard": 40}, {"payload_chip": 5002}, {"mask_llr": 5}, {"preamble_llr": 41}]
)
def test_any_change_in_the_samples_earns_another(change):
    vain, search = VainSearches(), Search(5000.0, 40.0, 4.0, 24, 100.0)
    vain.note([search])
    assert search in vain and search._replace(**change) not in vain
