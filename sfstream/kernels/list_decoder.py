"""Successive-cancellation list decoding of one block, over whole words.

The 4/8 code is the Reed-Muller code RM(1,3); 4/7 and 4/6 are it with columns erased; 4/5 is one parity check. The
likelihood of an XOR of two words is an XOR-convolution, which Walsh-Hadamard transforms make cheap.

Both decoders take likelihoods of shape (columns, words). They return codewords, and the summed likelihood of all
the codewords that they left out.
"""

import numpy as np

from sfstream.kernels.compiled import array_helper, helper, kernel

NEGLIGIBLE = 1e-11  # paths this far below the best are not followed
ROUNDING = 1e-15  # what a transform's rounding leaves of zero


@array_helper
def _hadamard(x: np.ndarray) -> None:
    """In place and unscaled. Constant geometry, so that every pass vectorises."""
    half = len(x) // 2
    source, target = x, np.empty_like(x)
    passes = 1
    while passes < len(x):
        upper = target[half:]
        for i in range(half):
            target[i], upper[i] = source[2 * i] + source[2 * i + 1], source[2 * i] - source[2 * i + 1]
        source, target, passes = target, source, 2 * passes
    for i in range(len(x)):
        target[i] = source[i]


@array_helper
def _convolve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """out[d] is the sum of a[w] b[w ^ d]."""
    out, other = a.copy(), b.copy()
    _hadamard(out)
    _hadamard(other)
    for i in range(len(out)):
        out[i] *= other[i] / len(out)
    floor = out[0] * ROUNDING
    _hadamard(out)
    for i in range(len(out)):
        out[i] = max(out[i], floor)
    return out


@array_helper
def _paired(a: np.ndarray, b: np.ndarray, difference: int) -> np.ndarray:
    out = np.empty_like(a)
    for word in range(len(a)):
        out[word] = a[word] * b[np.uint64(word ^ difference)]
    return out


@helper
def _offer(masses: np.ndarray, weight: float, path: int, kept: np.ndarray, choices: np.ndarray) -> float:
    """Merge one path's continuations into the sorted list `kept`. Returns the mass that falls off it."""
    dropped, last = 0.0, len(kept) - 1
    for word in range(len(masses)):
        mass = masses[word] * weight
        if mass <= kept[last]:
            dropped += mass
            continue
        dropped += kept[last]
        at = last
        while at and kept[at - 1] < mass:
            kept[at], choices[at, 0], choices[at, 1] = kept[at - 1], choices[at - 1, 0], choices[at - 1, 1]
            at -= 1
        kept[at], choices[at, 0], choices[at, 1] = mass, path, word
    return dropped


@helper
def _survivors(kept: np.ndarray) -> tuple[int, float]:
    count, dropped = 0, 0.0
    for mass in kept:
        if mass > kept[0] * NEGLIGIBLE:
            count += 1
        else:
            dropped += mass
    return count, dropped


@array_helper
def _new_list(size: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(size), np.zeros((size, 2), np.int64)


@kernel("Tuple((int64[:, ::1], float64))(float64[:, ::1], int64)")
def reed_muller(p: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Column x holds base ^ (a if x & 1) ^ (b if x & 2) ^ (c if x & 4). Decide a, then b, then base and c."""
    masses = _convolve(p[0], p[1])
    for pair in range(2, 8, 2):
        masses = _paired(masses, _convolve(p[pair], p[pair + 1]), 0)
    kept, first = _new_list(size)
    left_out = _offer(masses, 1.0, 0, kept, first)
    paths, dropped = _survivors(kept)
    left_out = (left_out + dropped) / p.shape[1]  # one parity check is still to come

    kept, second = _new_list(size)
    halves = np.empty((paths, 4, p.shape[1]))
    for path in range(paths):
        for pair in range(4):
            merged = _paired(p[2 * pair], p[2 * pair + 1], first[path, 1])
            for word in range(len(merged)):
                halves[path, pair, word] = merged[word]
        low, high = _convolve(halves[path, 0], halves[path, 1]), _convolve(halves[path, 2], halves[path, 3])
        left_out += _offer(_paired(low, high, 0), 1.0, path, kept, second)
    paths, dropped = _survivors(kept)
    left_out += dropped

    kept, third = _new_list(size)
    upper_words = np.empty((paths, size), np.int64)
    for path in range(paths):
        half, b = halves[second[path, 0]], second[path, 1]
        (low, lows), (high, highs) = _new_list(size), _new_list(size)
        low_rest = _offer(_paired(half[0], half[1], b), 1.0, 0, low, lows)
        high_rest = _offer(_paired(half[2], half[3], b), 1.0, 0, high, highs)
        left_out += low_rest * (high.sum() + high_rest) + high_rest * low.sum()
        for i in range(size):
            # The two halves are free of each other. The lower one's word is packed beside the path.
            left_out += _offer(high, low[i], path + size * lows[i, 1], kept, third)
            upper_words[path, i] = highs[i, 1]
    paths, dropped = _survivors(kept)
    words = np.empty((paths, 8), np.int64)
    for path in range(paths):
        parent = third[path, 0] % size
        a, b = first[second[parent, 0], 1], second[parent, 1]
        lower, upper = third[path, 0] // size, upper_words[parent, third[path, 1]]
        for x in range(8):
            words[path, x] = (upper if x & 4 else lower) ^ a * (x & 1) ^ b * (x >> 1 & 1)
    return words, left_out + dropped


@kernel("Tuple((int64[:, ::1], float64))(float64[:, ::1], int64)")
def parity_check(p: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Five words that XOR to zero. Each is decided in turn, from its exact marginal."""
    rest = [p[4].copy()]  # rest[n][w]: the likelihood that the last n + 1 words XOR to w
    for column in range(3, 0, -1):
        rest.append(_convolve(p[column], rest[-1]))
    words, weights, left_out = np.zeros((1, 5), np.int64), np.ones(1), 0.0
    for column in range(4):
        kept, choices = _new_list(size)
        for path in range(len(words)):
            left_out += _offer(_paired(p[column], rest[3 - column], words[path, 4]), weights[path], path, kept, choices)
        paths, dropped = _survivors(kept)
        left_out += dropped
        longer, heavier = np.zeros((paths, 5), np.int64), np.empty(paths)
        for path in range(paths):
            parent, word = choices[path, 0], choices[path, 1]
            for earlier in range(column):
                longer[path, earlier] = words[parent, earlier]
            longer[path, column], longer[path, 4] = word, words[parent, 4] ^ word
            heavier[path] = weights[parent] * p[column, word]
        words, weights = longer, heavier
    return words, left_out


@kernel("Tuple((int64[::1], float64, float64))(float32[:, ::1], int64)")
def peaks(soft: np.ndarray, stride: int) -> tuple[np.ndarray, float, float]:
    """Among every `stride`th value: each column's best, their summed score, and the least lead over a runner-up."""
    best, total, margin = np.zeros(len(soft), np.int64), 0.0, np.inf
    for column in range(len(soft)):
        first = second = -np.inf
        for value in range(0, soft.shape[1], stride):
            if soft[column, value] > second:
                second = soft[column, value]
                if second > first:
                    first, second, best[column] = second, first, value
        total, margin = total + first, min(margin, first - second)
    return best, total, margin
