"""Every protocol that can be listened for."""

from collections.abc import Callable, Collection, Iterable
from functools import cache, lru_cache, partial

from sfstream.phy.modem import FIFO_BYTES, SHORT_FACTORS, Modem
from sfstream.protocols import lora, ostinato, sfusion
from sfstream.protocols.frame import Kind
from sfstream.protocols.implicit import Implicit

_KINDS: dict[str, Callable[[int, float, Implicit | None], Iterable[Kind]]] = {
    "sfusion": sfusion.kinds,
    "lora": lora.kinds,
    "ostinato": ostinato.kinds,
}
PROTOCOLS = tuple(_KINDS)
LONGEST_PREAMBLE = max(sfusion.PREAMBLES)  # that a protocol prescribes; of a longer one, only the end is followed
SHORTEST_OWN_PREAMBLE = min(sfusion.PREAMBLES)  # of SFusion's own; the paper's and standard LoRa's may have eight


@lru_cache(maxsize=256)
def kinds_of(
    protocols: Collection[str], sf: int, chirp_s: float, implicit: Implicit | None, ldro: bool | None = None
) -> tuple[Kind, ...]:
    """Only standard LoRa leaves `ldro` open."""
    makers = _KINDS | {"lora": partial(lora.kinds, ldro=ldro)}
    return tuple(kind for name, kinds in makers.items() if name in protocols for kind in kinds(sf, chirp_s, implicit))


def protocols_at(sf: int) -> tuple[str, ...]:
    """Those that need to be told nothing."""
    return ("lora",) if sf in SHORT_FACTORS else ("sfusion", "lora")


@cache
def longest_packet_chirps(sf: int) -> int:
    return Modem(sf, ldro=True).payload_chirps(FIFO_BYTES)
