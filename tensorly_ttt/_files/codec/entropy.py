"""Tokens as an ANS stream (Duda, 2013), under tables that learn from the tokens before them.

A token stands for the magnitude of an integer: 0 to 7 for themselves, and two tokens for each
octave above. It comes with a *class*, the half-octave of the magnitude that is expected there.
Tables are made by integer arithmetic alone, so that every machine gets the same ones.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import constriction
import numpy as np

# All constants here but `_AT_ONCE` are part of the format.
N_TOKENS = 88  # These cover the magnitudes below 2**43, and the classes cover their half-octaves.
N_CLASSES = 116
CLASS_OF_ONE = 28  # In this class, the expected magnitude is 1.

# For each token: how many low bits follow it uncoded, and the least magnitude that it stands for.
EXTRA_BITS = np.array([0 if token < 8 else token // 2 - 2 for token in range(N_TOKENS)])
LOWEST = np.array([t if t < 8 else (2 + t % 2) << (t // 2 - 2) for t in range(N_TOKENS)])

_TOTAL = 2**24  # The frequencies of a table add up to this, which is constriction's precision.
_TOKEN_WEIGHT = 2**15  # A token adds this to its count, which leaves room for rare ones' priors.
_PRIOR_WEIGHT = 2**20  # The prior thus counts as much as 32 tokens.
_FIRST_PERIOD = 32  # Tables are first renewed after this many tokens, while they learn most.
_LONGEST_PERIOD = 2**18  # Later the periods grow up to this many, to save time.
_AT_ONCE = 2**13  # The tables of this many tokens are gathered together, and stay in the cache.


def tokens_of(magnitudes: np.ndarray) -> np.ndarray:
    tokens = magnitudes.astype(np.uint8)
    large = np.flatnonzero(magnitudes >= 8)
    tokens.reshape(-1)[large] = np.searchsorted(LOWEST, magnitudes.reshape(-1)[large], "right") - 1
    return tokens


@functools.cache
def _prior() -> np.ndarray:
    """For each class, a law with about its mean, and a tail that falls like a sixth power."""
    rows = []
    for number in range(N_CLASSES):
        # The mean is ``top / bottom``.
        top, bottom = (5 + 2 * (number % 2)) << number // 2, 4 << CLASS_OF_ONE // 2
        width = 5 * top + 2 * bottom
        at_least = [
            _PRIOR_WEIGHT * top * width**6 // ((top + bottom) * (width + (v - 1) * bottom) ** 6)
            for v in LOWEST[1:].tolist()
        ]
        rows.append(-np.diff([_PRIOR_WEIGHT, *at_least, 0]))
    return np.array(rows, np.int64)


class Tables:
    """The frequencies of the tokens in each class. They are renewed after each period."""

    def __init__(self, n_tokens: int) -> None:
        self._prior = _prior()[:, :n_tokens] + 1
        self._counts = np.zeros_like(self._prior)
        self._pending: list[np.ndarray] = []
        self._seen = 0
        self._renew()

    def _renew(self) -> None:
        n_tokens = self._prior.shape[1]
        if self._pending:
            fresh = np.bincount(np.concatenate(self._pending), minlength=self._counts.size)
            # Old counts fade by a sixteenth, so that the tables follow a change in the data.
            self._counts += _TOKEN_WEIGHT * fresh.reshape(-1, n_tokens) - (self._counts >> 4)
        weights = self._prior + self._counts
        # constriction adds 1 to each entry, and leaves a row of this sum as it is otherwise.
        spare = _TOTAL - n_tokens
        rows = weights * spare // weights.sum(axis=1, keepdims=True)
        rows[:, 0] += spare - rows.sum(axis=1)
        self.rows, self._pending = rows.astype(np.float32), []
        self._left = min(_FIRST_PERIOD + self._seen // 4, _LONGEST_PERIOD)

    def stretches(self, count: int) -> Iterator[slice]:
        """Cut the next `count` tokens into stretches of fixed `rows`. `learn` each in turn."""
        start = 0
        while start < count:
            stop = min(start + self._left, start + _AT_ONCE, count)
            yield slice(start, stop)
            start = stop

    def learn(self, tokens: np.ndarray, classes: np.ndarray) -> None:
        self._pending.append(classes.astype(np.int16) * self._prior.shape[1] + tokens)
        self._seen, self._left = self._seen + len(tokens), self._left - len(tokens)
        if not self._left:
            self._renew()


def _model() -> object:
    return constriction.stream.model.Categorical(perfect=False)


class TokenWriter:
    """ANS is a stack, so tokens are collected, and coded last to first by `finish`."""

    def __init__(self) -> None:
        self._stretches: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def put(self, tables: Tables, tokens: np.ndarray, classes: np.ndarray) -> None:
        for stretch in tables.stretches(len(tokens)):
            self._stretches.append((tables.rows, tokens[stretch], classes[stretch]))
            tables.learn(tokens[stretch], classes[stretch])

    def finish(self) -> bytes:
        coder, model = constriction.stream.stack.AnsCoder(), _model()
        for rows, tokens, classes in reversed(self._stretches):
            coder.encode_reverse(tokens.astype(np.int32), model, rows.take(classes, axis=0))
        return bytes(coder.get_compressed().astype("<u4").tobytes())


class TokenReader:
    def __init__(self, content: bytes) -> None:
        words = np.frombuffer(content, "<u4").astype(np.uint32)
        self._coder, self._model = constriction.stream.stack.AnsCoder(words), _model()

    def take(self, tables: Tables, classes: np.ndarray) -> np.ndarray:
        tokens = np.empty(len(classes), np.uint8)
        for stretch in tables.stretches(len(classes)):
            tokens[stretch] = self._coder.decode(self._model, tables.rows.take(classes[stretch], 0))
            tables.learn(tokens[stretch], classes[stretch])
        return tokens

    def expect_end(self) -> None:
        if not self._coder.is_empty():
            raise ValueError("its coded integers do not end where they should")
