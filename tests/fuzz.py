"""Mutated text against the compiled parsers: `python -m tests.fuzz SECONDS`, or `make fuzz`.

As a program it builds them with AddressSanitizer first. The tests run `trial` without that.
"""

import itertools
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from random import Random

import numpy as np

PARSERS = "libsvm", "tables", "words"
_PIECES = [
    *(b"0", b"1", b"7", b"00", b"12345678", b"18446744073709551615", b"9" * 25, b"0" * 900),
    *(b".", b"-", b"+", b"e", b"E-", b"e308", b"e-330", b"e99999999999999", b":", b"nan", b"qid:"),
    *(b" ", b"\t", b"\n", b"\r", b"#", b"\xef\xbb\xbf", b"\xef", b"\x1a", b"\0", b",", b'"', b'""'),
    b'\\"',
]
_NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _text(random):
    def number():
        return f"{random.gauss(0, 1) * 10.0 ** random.randint(-30, 30):.{random.randint(1, 22)}g}"

    def line():
        pairs = (f"{random.randrange(10 ** random.randint(1, 19))}:{number()}" for _ in range(3))
        return " ".join([number(), *itertools.islice(pairs, random.randrange(4))])

    data = bytearray("\n".join(line() for _ in range(random.randrange(4))).encode())
    for _ in range(random.randrange(6)):
        at = random.randint(0, len(data))
        piece = random.choice(_PIECES) if random.random() < 0.9 else random.randbytes(1)
        data[at : at + random.choice([0, 0, 1, 5, 99])] = piece
    return bytes(data) + b"\n"


def _expected(data):
    """Each row's pairs, or None for a bad one, by regular expressions and Python's `float`."""
    for line in re.split(rb"[\r\n]", data):
        line = re.sub(rb"^([ \t\x1a]|\xef\xbb\xbf)*", b"", line).split(b"#")[0]
        if line:
            tokens = [x for x in re.findall(rb"[^ \t]+", line)[1:] if not x.startswith(b"qid:")]
            found = [re.fullmatch(rb"(\d+):(%s)" % _NUMBER, token) for token in tokens]
            pairs = [(int(match[1]), float(match[2])) for match in found if match]
            is_good = all(found) and all(j < 2**64 and abs(x) < np.inf for j, x in pairs)
            yield pairs if is_good else None


def trial(libsvm, tables, words, seed):
    """Every array is as small as the parser allows, so that a step past one is seen."""
    data = _text(Random(seed))
    size, padded = len(data), np.frombuffer(data + bytes(8), np.uint8).copy()
    for dtype in (np.float32, np.float64):
        labels, starts = np.empty(size // 2 + 1), np.empty(size // 2 + 1, np.int64)
        indptr, indices = np.empty(size // 2 + 2, np.int64), np.empty(size // 4 + 1, np.uint64)
        values = np.empty(size // 4 + 1, dtype)
        rows = libsvm.parse(padded, size, labels, starts, indptr, indices, values)[0]
    pairs = list(zip(indices.tolist(), values.tolist(), strict=True))
    found = [None if labels[i] == np.inf else pairs[indptr[i] : indptr[i + 1]] for i in range(rows)]
    assert found == list(_expected(data)), (seed, data)
    records, covered = tables.records(
        data[:-1], ord(","), (-1, ord("e"))[seed % 3 == 0], seed % 2, b"\1"
    )
    edges = [0, *records[:2].T.ravel().tolist(), covered, size]
    assert edges == sorted(edges), (seed, data)
    noise = Random(seed).randbytes(seed % 50) + "Ⱥ𐐀".encode()[: seed % 8]
    letters, lexicon = np.frombuffer(data + noise, np.uint8).copy(), words.Lexicon()
    cuts = np.array([0, seed % size, len(letters)])
    marks = np.ones(words.MARKS_LENGTH, np.uint8) if seed % 2 else None
    terms, indptr = words.terms((letters, cuts[:-1], cuts[1:]), 1 + seed % 3, marks)
    numbers = lexicon.add(terms)
    assert np.array_equal(numbers, lexicon.find(terms)), (seed, data)
    tables.tidy(np.ones(len(numbers)), numbers, indptr)


def _under_the_sanitizer(seconds):
    root = Path(__file__).parent.parent
    runtime = subprocess.check_output(["cc", "-print-file-name=libasan.so"], text=True).strip()
    with tempfile.TemporaryDirectory() as folder:
        for name in PARSERS:
            source, code = root / "cython_kernels" / "text" / f"{name}.pyx", f"{folder}/{name}.c"
            cython = [sys.executable, "-m", "cython", "-3", "-X", "cdivision=True"]
            cython += ["-I", root / "cython_kernels"]
            subprocess.run([*cython, source, "-o", code], check=True)
            flags = ["-O1", "-g", "-shared", "-fPIC", "-fsanitize=address,undefined"]
            flags += ["-fno-sanitize-recover=all", "-I", sysconfig.get_path("include")]
            subprocess.run(["cc", *flags, code, "-o", f"{folder}/{name}.so"], check=True)
        env = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
        command = [sys.executable, "-m", "tests.fuzz", seconds, folder]
        return subprocess.run(command, cwd=root, env=os.environ | env).returncode


if __name__ == "__main__":
    if len(sys.argv) == 2:
        sys.exit(_under_the_sanitizer(sys.argv[1]))
    sys.path.insert(0, sys.argv[2])
    parsers, end = list(map(__import__, PARSERS)), time.monotonic() + int(sys.argv[1])
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
        trial(*parsers, seed)
    print(f"{seed + 1:,} texts, and no fault")
