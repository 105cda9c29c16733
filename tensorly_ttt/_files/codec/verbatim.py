"""Numbers stored as they are, bit for bit: in a narrow type, or as places in a table."""

from __future__ import annotations

import lzma

import numpy as np

from .wire import Reader, Writer

# A run of numbers starts with the place of its type in this list, plus any of the flags below.
_TYPES = ("u1", "i1", "<u2", "<i2", "<i4", "<f4", "<f8", "<f2", "<u4", "<i8")
_IS_TABLE = 15  # This stands in the place of a type: distinct values follow, and then their places.
_IS_LZMA = 16  # The bytes are packed by LZMA.
_IS_INTERLEAVED = 32  # Each number's bytes stay together, which suits numbers that repeat.
# A table is tried for this many distinct values at most, whose places take two bytes each.
_LONGEST_TABLE = 2**16
# LZMA is slow, so the forms of a longer run are ranked on this many numbers, and one is written.
_SAMPLE = 2**18
_QUICK_LOSS = 1.35  # The best form seldom beats a quick run of LZMA by more than this factor,
_REPETITIVE = 1 / 8  # unless that run has shrunk the numbers to under this share.
LOSSLESS_SAMPLE = 2**21  # A quick look at this many entries also sees distant repeats.
_AT_ONCE = 2**18  # This many numbers are looked at together, to avoid a second whole array.


def write_numbers(array: np.ndarray) -> bytes:
    """The entries in C order, in the smallest form that is found."""
    narrow = _narrowed(array)
    forms = [(b"", narrow, flags) for flags in (0, _IS_LZMA)]
    if narrow.itemsize > 1:
        forms.append((b"", narrow, _IS_LZMA | _IS_INTERLEAVED))
    if tabled := _tabled(narrow):
        forms += [(*tabled, flags) for flags in (0, _IS_LZMA)]
    if len(narrow) <= _SAMPLE:
        return min((start + _plain(numbers, flags) for start, numbers, flags in forms), key=len)
    middle = slice((len(narrow) - _SAMPLE) // 2, (len(narrow) + _SAMPLE) // 2)
    sizes = [
        len(start) + len(_plain(numbers[middle], flags)) * len(narrow) / _SAMPLE
        for start, numbers, flags in forms
    ]
    # Only LZMA finds distant repeats, which a sample cannot show, so it is written in any case.
    best = min(range(len(forms)), key=sizes.__getitem__)
    chosen = {best, min((n for n, form in enumerate(forms) if form[2]), key=sizes.__getitem__)}
    return min((forms[n][0] + _plain(*forms[n][1:]) for n in sorted(chosen)), key=len)


def may_take_less(array: np.ndarray, nbytes: int, sample: int) -> bool:
    """Whether `write_numbers` may beat `nbytes`, by a quick look at `sample` entries in a row."""
    start = max(array.size - sample, 0) // 2
    narrow = _narrowed(array.flat[start : start + sample])
    content = (_tabled(narrow) or (b"", narrow))[1].tobytes()
    quick = {"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": max(len(content), 2**12)}
    size = len(lzma.compress(content, lzma.FORMAT_RAW, filters=[quick]))
    return (
        size < _REPETITIVE * len(content)
        or size * max(array.size / sample, 1) < _QUICK_LOSS * nbytes
    )


def read_numbers(stream: Reader, count: int, dtype: np.dtype) -> np.ndarray:
    """`count` entries in double precision, which are complex if `dtype` is."""
    count *= 1 + (dtype.kind == "c")
    if (form := stream.count()) == _IS_TABLE:
        length = stream.count(1, _LONGEST_TABLE)
        table = _read_plain(stream, stream.count(), length).astype(float)
        places = _read_plain(stream, stream.count(), count)
        if places.dtype.kind != "u" or places.max() >= length:
            raise ValueError("it points beyond its table of values")
        values = table[places]
    else:
        values = _read_plain(stream, form, count).astype(float)
    return values.view(np.result_type(dtype, float))


def skip_numbers(stream: Reader) -> None:
    if stream.count() == _IS_TABLE:  # Its length, the table, and the form of the places follow.
        stream.count(), stream.count(), stream.blob(), stream.count()
    stream.blob()


def _parts(values: np.ndarray) -> list[np.ndarray]:
    return [values[start : start + _AT_ONCE] for start in range(0, len(values), _AT_ONCE)]


def _narrowed(array: np.ndarray) -> np.ndarray:
    """The real numbers of `array` as a vector, in the narrowest type that holds them all."""
    values = np.ascontiguousarray(array).reshape(-1)
    values = values.view(values.real.dtype)

    def holds(name: str, part: np.ndarray) -> bool:
        return part.astype(name).astype(part.dtype).tobytes() == part.tobytes()  # -0.0 is not 0

    with np.errstate(invalid="ignore", over="ignore"):
        names = sorted(_TYPES, key=lambda name: (np.dtype(name).itemsize, "f" in name))
        name = next(name for name in names if all(holds(name, part) for part in _parts(values)))
    return values.astype(name, copy=False)


def _tabled(values: np.ndarray) -> tuple[bytes, np.ndarray] | None:
    """The written table of the distinct values, and the place of each number in it."""
    if values.itemsize == 1:
        return None
    bits = values.view(f"<u{values.itemsize}")
    table = bits[:0]
    for part in _parts(bits):
        if len(table := np.union1d(table, part)) > min(_LONGEST_TABLE, len(values) // 2):
            return None
    dtype = np.min_scalar_type(len(table) - 1).newbyteorder("<")
    places = np.concatenate([np.searchsorted(table, part).astype(dtype) for part in _parts(bits)])
    start = Writer()
    start.count(_IS_TABLE, len(table))
    return bytes(start.content) + _plain(table.view(values.dtype), 0), places


def _plain(values: np.ndarray, flags: int) -> bytes:
    stream, numbers = Writer(), values.view(np.uint8).reshape(len(values), -1)
    stream.count([np.dtype(name) for name in _TYPES].index(values.dtype) + flags)
    # Mostly all first bytes come first, then all second ones, since like bytes pack better.
    content = (numbers if flags & _IS_INTERLEAVED else numbers.T).tobytes()
    (stream.lzma if flags & _IS_LZMA else stream.deflated)(content)
    return bytes(stream.content)


def _read_plain(stream: Reader, form: int, count: int) -> np.ndarray:
    if (number := form & ~(_IS_LZMA | _IS_INTERLEAVED)) >= len(_TYPES):
        raise ValueError(f"it holds numbers in the unknown form {form}")
    dtype = np.dtype(_TYPES[number])
    content = (stream.lzma if form & _IS_LZMA else stream.deflated)(count * dtype.itemsize)
    if form & _IS_INTERLEAVED:
        return np.frombuffer(content, dtype)
    planes = np.frombuffer(content, np.uint8).reshape(dtype.itemsize, count)
    return np.ascontiguousarray(planes.T).view(dtype).reshape(-1)
