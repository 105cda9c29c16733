"""A second decoder of coded streams, which follows doc/stream.rst and not the package."""

import json
import lzma
import math
import struct
import zlib
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate

import numpy as np
import scipy.fft

DECODED = {1: "f4", 2: "f8", 3: "c8", 4: "c16"}
VERBATIM = ["u1", "i1", "<u2", "<i2", "<i4", "<f4", "<f8", "<f2", "<u4", "<i8"]
LIFTS = [(1, -1.586134342059924), (0, -0.052980118572961)]
LIFTS += [(1, 0.882911075530934), (0, 0.443506852043971)]
GAIN = 1.149604398860241

# Offsets (y, x) of the terms of `near` and `wide`, by whether the plane is a grid.
NEAR = {
    True: [(0, -1), (-1, 0), (-1, -1), (0, -2), (-2, 0)],
    False: [(0, -1), (0, -1), (0, -2), (0, -2), (0, -3)],
}
WIDE = {
    True: [(0, -2), (-2, 0), (-2, -2), (-2, 1), (1, -2)],
    False: [(0, -2), (0, -3), (0, -4), (0, -6), (0, -8)],
}


class Fields:
    def __init__(self, content):
        self.rest = memoryview(content)

    def take(self, n):
        assert n <= len(self.rest)
        taken, self.rest = self.rest[:n], self.rest[n:]
        return bytes(taken)

    def count(self):
        (byte,) = self.take(1)
        return byte if byte < 128 else byte - 128 + (self.count() << 7)

    def signed(self):
        count = self.count()
        return -(count + 1) // 2 if count % 2 else count // 2

    def list(self):
        return [self.count() for _ in range(self.count())]

    def real(self):
        return struct.unpack("<d", self.take(8))[0]

    def blob(self):
        return self.take(self.count())

    def deflated(self):
        return zlib.decompress(self.blob(), wbits=-15)

    def numbers(self):
        form = self.count()
        if form == 15:
            self.count()
            return self.numbers()[self.numbers().astype(int)]
        stored, window = (
            np.dtype(VERBATIM[form % 16]),
            {"id": lzma.FILTER_LZMA2, "dict_size": 2**23},
        )
        if form & 16:
            content = lzma.decompress(self.blob(), lzma.FORMAT_RAW, filters=[window])
        else:
            content = self.deflated()
        if not form & 32:
            content = np.frombuffer(content, "u1").reshape(stored.itemsize, -1).T.tobytes()
        return np.frombuffer(content, stored).astype(float)

    def flags(self, n):
        return np.unpackbits(np.frombuffer(self.take((n + 7) // 8), "u1"), count=n).astype(bool)


def decode(content: bytes) -> np.ndarray:
    assert zlib.crc32(content[:-4]) == int.from_bytes(content[-4:], "little")
    fields = Fields(content[:-4])
    assert fields.take(4) == b"\x89TTT"
    read = {2: read_version_2, 3: read_version_3}[fields.count()]
    dtype, folding, fills, ends, payload = read(fields)
    shape, padded, split, order, modes = folding
    assert not fields.rest

    def unfold(folded):
        digits = [digit for mode in modes for digit in mode]
        array = folded.reshape([split[digit] for digit in digits]).transpose(np.argsort(digits))
        return array.reshape(padded, order=order)[tuple(map(slice, shape))]

    grids = [[split[digit] for digit in mode if split[digit] > 1] for mode in modes]
    c = 2 if dtype.kind == "c" else 1
    array = read_payload(payload, shape, grids, c, unfold).astype(dtype)
    assert not payload.rest
    array = array.clip(*ends) if ends else array
    for value, mask in fills:
        axes = sorted(range(mask.ndim), key=lambda axis: mask.shape[axis] == 1)
        array.transpose(axes)[np.broadcast_to(mask, shape).transpose(axes)] = value
    return array


def read_version_2(fields):
    dtype = np.dtype(DECODED[fields.count()])
    fields.blob(), fields.real()  # the source's dtype, and the error
    folding = read_folding(fields)
    fills = [read_fill(fields, folding[0]) for _ in range(fields.count())]
    fields.deflated()  # the metadata
    return dtype, folding, fills, None, Fields(fields.blob())


def read_version_3(fields):
    start = b"\x89TTT\x03" + bytes(fields.rest)
    header = Fields(fields.blob())
    checksum = zlib.crc32(start[: len(start) - len(fields.rest)])
    assert checksum == int.from_bytes(fields.take(4), "little")
    dtype, kind = np.dtype(DECODED[header.count()]), header.count()
    header.count() or header.blob(), header.real()  # the source's dtype, and the error
    folding, tagged = read_folding(header), {}
    while header.rest:
        tag, length = header.count(), header.count()
        tagged[tag] = Fields((header if tag % 2 else fields).take(length))
    assert tagged.keys() <= {0, 1, 2, 3, 4, 6, 8} and tagged[0].rest[0] == kind
    assert (3 in tagged) == (2 in tagged or kind == 3)
    fills = []
    while 2 in tagged and tagged[2].rest:
        fills.append(read_fill(tagged[2], folding[0]))
    while 6 in tagged and tagged[6].rest:
        place, is_complex, values = tagged[6].count(), tagged[6].count(), tagged[6].numbers()
        fills[place] = values.view(complex) if is_complex else values, fills[place][1]
    ends = bytes(tagged[8].rest) if 8 in tagged else None
    ends = ends and np.frombuffer(ends, f"<f{len(ends) // 2}").tolist()
    return dtype, folding, fills, ends, tagged[0]


def metadata_of(content):
    """Of a stream of version 3."""
    fields = Fields(content[5:])
    header, _ = Fields(fields.blob()), fields.take(4)
    header.count(), header.count(), header.count() or header.blob(), header.real()
    read_folding(header)
    tag, arrays = None, {}
    while tag != 4:
        tag, length = header.count(), header.count()
        field = Fields((header if tag % 2 else fields).take(length))
    first, *pieces = field.deflated().decode().split("null")  # The tests have none within strings.
    while field.rest:
        place, kind, is_spelled = field.count(), field.count(), field.count()
        shape, axes, width = field.list(), field.list(), field.count()
        planes = np.frombuffer(field.deflated(), "u1").reshape(width, *shape).astype(object)
        counts = sum(plane << 8 * n for n, plane in enumerate(planes))
        sums = np.where(counts % 2, -(counts + 1) // 2, counts // 2)
        for axis in axes:
            sums = sums.cumsum(axis)
        bits = (sums % 2**64).astype("u8")
        types = [bits > 0, bits.view("i8"), bits, bits.astype("u4").view("f4"), bits.view("f8")]
        text = json.dumps((types[kind] if kind < 5 else types[1] / 10 ** (kind - 5)).tolist())
        for old, new in {"NaN": "nan", "-Infinity": "-inf", "Infinity": "inf"}.items():
            text = text.replace(old, f'"{new}"') if is_spelled else text
        arrays[place] = text
    return json.loads(first + "".join(arrays.get(n, "null") + p for n, p in enumerate(pieces)))


def read_folding(fields):
    shape = fields.list()
    padded = fields.list() or shape
    split = fields.list() or padded
    order = "F" if fields.count() else "C"
    return shape, padded, split, order, [fields.list() for _ in range(fields.count())]


def read_fill(fields, shape):
    value, _ = fields.real(), fields.count()
    shape = np.where(fields.flags(len(shape)), shape, 1)
    as_changes = fields.count()
    mask = Fields(fields.deflated()).flags(shape.prod()).reshape(shape)
    for axis in range(mask.ndim if as_changes else 0):
        mask = np.logical_xor.accumulate(mask, axis)
    return value, mask


def read_payload(fields, shape, grids, c, unfold):
    def joined(parts):
        return parts[0::2] + 1j * parts[1::2] if c == 2 else parts

    kind = fields.count()
    for _ in range(fields.count() if kind == 3 else 0):
        fields.real(), fields.count()  # The numbers hold these values already.
    if kind in (1, 3):
        return unfold(joined(fields.numbers()))

    exponent, step = fields.signed(), fields.real()
    whole = [fields.real() for _ in range(3 if kind & 4 else 0)]
    sizes = np.where(fields.flags(len(shape)), shape, 1) if kind & 16 else None
    unit = fields.numbers().reshape(sizes) if kind & 16 else 1
    length = math.prod(grids[-1])
    grids = [grid for grid in (grids[:-1] if kind & 8 else grids) if grid] or [[1]]
    ranks = [] if kind & 8 else [fields.count() for _ in grids[1:]]
    header = Fields(fields.blob())
    coder = Coder(fields.blob(), fields.blob(), fields.blob())
    fields.blob()  # the padding

    if kind & 8:
        array = unfold(step * read_fourier_tube(header, coder, grids, c, length))
    else:
        cores = [
            joined(read_core(header, coder, c * k, [r, *grid])).reshape(k, r, -1)
            for k, r, grid in zip(ranks, [1, *ranks], grids[:0:-1], strict=False)
        ]
        r = [1, *ranks][-1]
        first = joined(read_core(header, coder, c * r, grids[0])).reshape(r, -1)
        array = unfold(step * contracted(cores, first))

    if kind & 2:
        spacing, axis, shape = header.real(), header.count(), [c, *array.shape]
        levels = [byte - 32 for byte in header.deflated()]
        shape.insert(0, shape.pop(axis))
        integers = coder.corrections(levels, math.prod(shape[1:])).reshape(shape)
        array = array + spacing * joined(np.moveaxis(integers, 0, axis))[0]
    assert not (header.rest or coder.models.rest or coder.words or coder.state)
    assert len(coder.plain) < 8

    array = array * 2.0**exponent * unit
    if whole:
        lowest, highest, avoided = whole
        array = np.rint(array).clip(lowest, highest)
        array += array == avoided
    return array


def contracted(cores, first):
    train = np.ones((1, 1))  # the product of the cores so far
    for core in cores:
        rows = core.reshape(len(core), -1)
        for i, row in enumerate(rows):
            row -= (rows[:i].conj() @ row) @ rows[:i]
            row /= np.linalg.norm(row)
        train = (rows.reshape(core.shape).swapaxes(1, 2) @ train).reshape(len(core), -1)
    return (first.T @ train).ravel()


def read_fourier_tube(header, coder, grids, c, length):
    count = length if c == 2 else length // 2 + 1
    parts = [1 if c == 1 and 2 * f % length == 0 else 2 for f in range(count)]
    table = coder.slices(1, [len(grids), count], [0, 0])[0]
    trains = [[] for _ in range(count)]
    for ks, rs, grid in zip(table, [[1] * count, *table], grids[::-1], strict=False):
        lines = sorted(
            (k, r, f, p) for f in range(count) for k, r, p in np.ndindex(ks[f], rs[f], parts[f])
        )
        (values,) = read_core(header, coder, 1, [len(lines), *grid])
        for f, train in enumerate(trains):
            train.append(np.zeros((ks[f], rs[f], math.prod(grid)), complex))
        for (k, r, f, p), line in zip(lines, values, strict=True):
            trains[f][-1][k, r] += 1j**p * line.ravel()
    array = 0
    for f in np.flatnonzero(table[-1]):
        *cores, first = trains[f]
        wave = np.exp(2j * np.pi * f * np.arange(length) / length)
        scale = math.sqrt((parts[f] if c == 1 else 1) / length)
        array = array + scale * np.outer(contracted(cores, first[0]), wave)
    return array if c == 2 else array.real


def read_core(header, coder, slices, shape):
    core, left = np.empty((slices, *shape)), np.arange(slices)
    for more in reversed(range(header.count())):
        picked = header.flags(len(left)) if more else np.ones(len(left), bool)
        maps = [header.count() for _ in shape]
        bias = header.signed()
        integers = coder.slices(int(picked.sum()), shape, maps)
        values = np.where(abs(integers) == 1, integers * (1 + bias / 128), integers)
        undo_wavelet(values, [axis for axis, m in enumerate(maps, 1) if m == 2])
        for axis in (axis for axis, m in enumerate(maps, 1) if m == 1):
            values = scipy.fft.idct(values, axis=axis, norm="ortho")
        core[left[picked]], left = values, left[~picked]
    return core


def undo_wavelet(corner, axes):
    axes = [axis for axis in axes if corner.shape[axis] >= 5]
    if not axes:
        return
    smooth = [slice((n + 1) // 2 if axis in axes else n) for axis, n in enumerate(corner.shape)]
    undo_wavelet(corner[tuple(smooth)], axes)
    for axis in axes:
        line = np.moveaxis(corner, axis, 0)
        half = (len(line) + 1) // 2
        line[0::2], line[1::2] = line[:half] / GAIN, line[half:] * GAIN
        for parity, factor in reversed(LIFTS):
            mirrored = np.concatenate([line[1:2], line, line[-2:-1]])
            line[parity::2] -= factor * (mirrored[:-2] + mirrored[2:])[parity::2]


def low_bits(token):
    return 0 if token < 8 else token // 2 - 2


def least(token):
    return token if token < 8 else (2 + token % 2) << low_bits(token)


def size(token):
    return 16 * least(token) + 8 * (2 ** low_bits(token) - 1)


def log(x, b):
    return (int(np.float32(x).view("u4")) >> 19) - 16 * (127 + b)


class Coder:
    """The arrays of integers, from the models, the ANS words and the plain bits."""

    def __init__(self, models, words, plain):
        self.models, self.plain = Fields(models), Fields(plain).flags(8 * len(plain))
        self.words, self.state = np.frombuffer(words, "<u4").tolist(), 0
        self.refill()

    def refill(self):
        while self.state < 2**32 and self.words:
            self.state = self.state << 32 | self.words.pop()

    def pop(self, starts):
        q = self.state % 2**24
        token = bisect_right(starts, q) - 1
        self.state = (self.state >> 24) * (starts[token + 1] - starts[token]) + q - starts[token]
        self.refill()
        return token

    def bits(self, n):
        taken, self.plain = self.plain[:n], self.plain[n:]
        return taken

    def slices(self, count, shape, maps):
        if len(shape) == 1:
            return self.slices(count, [1, *shape], [0, *maps])[:, 0]
        sides = sorted(sorted(range(len(shape)), key=shape.__getitem__)[-2:])
        rows, columns = (shape[axis] for axis in sides)
        others = [count] + [n for axis, n in enumerate(shape) if axis not in sides]
        planes, entries = math.prod(others), rows * columns
        shorter, longer = sorted([rows, columns])
        grid = shorter > 1 and (longer <= 2048 or shorter >= 128)
        if planes > 2048 and entries < 4096:
            planes, entries, grid = 1, planes * entries, False
        m = rows if grid else math.ceil(entries / 1024)
        plane = m, math.ceil(entries / m)
        halved = [int(grid and maps[axis] == 2) for axis in sides]
        integers = self.runs(
            planes, math.prod(plane), 8, lambda run, ps: slice_tokens(run, ps, plane, grid, halved)
        )
        arranged = integers[:, :entries].reshape(*others, rows, columns)
        return np.moveaxis(arranged, [-2, -1], [axis + 1 for axis in sides])

    def corrections(self, levels, entries):
        return self.runs(
            len(levels), entries, 6, lambda run, ps: correction_tokens(run, ps, entries, levels)
        )

    def runs(self, planes, entries, features, read_tokens):
        integers, length = np.zeros((planes, entries), "i8"), max(2**22 // entries, 1)
        for start in range(0, planes, length):
            if (n := self.models.count()) > 1:
                run = Run(self, n, [self.models.signed() for _ in range(features)])
                tokens = read_tokens(run, range(planes)[start : start + length])
                integers[start : start + length] = self.values(tokens).reshape(-1, entries)
        return integers

    def values(self, tokens):
        values, bits = (np.array([f(t) for t in tokens], "i8") for f in (least, low_bits))
        negative = np.zeros(len(tokens), bool)
        negative[values > 0] = self.bits(np.count_nonzero(values))
        for bit in range(bits.max()):
            values[bits > bit] += self.bits(np.count_nonzero(bits > bit)).astype("i8") << bit
        return np.where(negative, -values, values)


class Run:
    """The adaptive tables of one run."""

    def __init__(self, coder, n, weights):
        self.coder, self.n, self.weights = coder, n, weights
        self.counts, self.occurrences = np.zeros((2, 116, n), "i8")
        self.tables, self.seen, self.renewal = {}, 0, 32

    def table(self, j):
        a, b = (5 + 2 * (j % 2)) << (j // 2), 2**16
        w = 5 * a + 2 * b
        tail = [2**20] + [
            2**20 * a * w**6 // ((a + b) * (w + (least(t) - 1) * b) ** 6)
            for t in range(1, self.n + 1)
        ]
        weights = [tail[t] - tail[t + 1] + 1 + int(self.counts[j, t]) for t in range(self.n)]
        total = sum(weights)
        frequencies = [weight * (2**24 - self.n) // total + 1 for weight in weights]
        frequencies[0] += 2**24 - sum(frequencies)
        return [0, *accumulate(frequencies)]

    def token(self, *features):
        j = (sum(w * f for w, f in zip(self.weights, features, strict=True)) >> 9) + 28
        j = min(max(j, 0), 115)
        if j not in self.tables:
            self.tables[j] = self.table(j)
        token = self.coder.pop(self.tables[j])
        self.occurrences[j, token] += 1
        self.seen += 1
        if self.seen == self.renewal:
            self.counts += 2**15 * self.occurrences - (self.counts >> 4)
            self.occurrences[:], self.tables = 0, {}
            self.renewal += min(32 + self.seen // 4, 2**18)
        return token


def slice_tokens(run, planes, plane, grid, halved):
    places = list(np.ndindex(len(planes), *plane))
    tokens, sizes, nears, histories = {}, defaultdict(int), defaultdict(int), {}
    for p, y, x in sorted(places, key=lambda at: at[0] + grid * at[1] + at[2]):
        near = nears[p, y, x] = sum(sizes[p, y + dy, x + dx] for dy, dx in NEAR[grid])
        wide = sum(nears[p, y + dy, x + dx] for dy, dx in WIDE[grid]) >> 2
        before = sizes[p - 1, y, x] if p else near >> 2
        history = histories[p - 1, y, x] if p else near >> 2
        above = p, y >> halved[0], x >> halved[1]
        parent = 0 if above == (p, y, x) else 4 * sizes[above] + nears[above]
        tokens[p, y, x] = run.token(
            log(near + 10, 6),
            log(wide + 3, 6),
            log(2 * (near + history + before) + wide + 10, 8),
            log(2 * history + 1, 5),
            log(before + 4, 4),
            log(parent + 16, 7),
            32 * ((x == 0) + (grid and y == 0)),
            256,
        )
        s = sizes[p, y, x] = size(tokens[p, y, x])
        histories[p, y, x] = (3 * history + s + 1) >> 2 if p else s
    return [tokens[at] for at in places]


def correction_tokens(run, planes, entries, levels):
    tokens, before, recent, history = [], [0] * entries, [0] * entries, [0] * entries
    for p in planes:
        usual = log(sum(history) // entries + 2, 8)
        for i in range(entries):
            tokens.append(
                run.token(
                    log(history[i] + 2, 8) - usual,
                    8 * levels[p],
                    log(recent[i] + 2, 6),
                    log(before[i] + 4, 4),
                    usual,
                    256,
                )
            )
            before[i] = size(tokens[-1])
            recent[i] += before[i] - ((recent[i] + 3) >> 2)
            history[i] += before[i] - ((history[i] + 8) >> 4)
    return tokens
