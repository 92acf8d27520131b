"""The default receiver, as pipelines/default.toml lists it."""

from sfstream.rx.decoding.block_decode import BlockDecode
from sfstream.rx.demodulation.combine_quasi_sf import CombineQuasiSf
from sfstream.rx.detection.dechirp import Dechirp
from sfstream.rx.detection.detect import Detect
from sfstream.rx.detection.window_accumulate import WindowAccumulate
from sfstream.rx.frontend.suppress import Suppress
from sfstream.rx.sync.sync import Sync
from sfstream.rx.tracking.estimate_offsets import EstimateOffsets

# Between `Channelize` and `Cancel`: from one channel's baseband to its packets.
DEFAULT_STEPS = (Suppress, Dechirp, WindowAccumulate, Detect, Sync, EstimateOffsets, CombineQuasiSf, BlockDecode)
