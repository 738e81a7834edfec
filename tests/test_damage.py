"""A shard that is damaged anywhere is refused, or gives the rows that it had."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from scope_mpi import InputError
from tests.support import generate, load, long, policies, read_log, refused, scope, write_hdf5

SHARD = Path("out/part-00000.h5")


def contents():
    X, y, data = load(["out"], purpose="store", cluster="town")
    return X.tolist(), y.tolist(), data.layout


@pytest.mark.parametrize("step", [211, long(13)])
def test_no_flipped_bit_and_no_zeroed_page_goes_unnoticed(step):
    policies(60).to_parquet("in.parquet")
    given = "--label", "fuel", "--exposure", "years", "--id", "amount", "--cluster", "town"
    scope("shard", "in.parquet", "--out", "out", *given)
    whole, expected, refusals = SHARD.read_bytes(), contents(), 0
    flips = [(at, bytes([whole[at] ^ 1 << at % 8])) for at in range(0, len(whole), step)]
    zeros = [(at, bytes(4096)) for at in range(0, len(whole), 8 * step)]
    for at, damage in flips + zeros:
        SHARD.write_bytes((whole[:at] + damage + whole[at + len(damage) :])[: len(whole)])
        try:
            assert contents() == expected, at
        except InputError as error:
            assert "part-00000.h5" in str(error), at
            refusals += 1
    assert refusals > len(flips) / 2


@pytest.mark.parametrize("mapping", ["never", "always"])
@pytest.mark.parametrize("name", ["X", "X/data", "X/indices", "X/indptr", "y"])
def test_values_are_checked_whether_they_are_read_or_mapped(name, mapping):
    X, y = generate(rows=20_000, density=1 if name == "X" else 0.3)
    scope("shard", write_hdf5("in.h5", X, y), "--out", "out", "--shards", 1)
    train = "train", "out", "--out", "m.h5", "--l2", 1, "--memory-map", mapping, "--threads", 3
    scope(*train, "--log", "log")
    assert read_log("log")[0]["memory_mapped"] == (mapping == "always")
    with h5py.File(SHARD) as file:
        at = file[name].id.get_offset() + file[name].nbytes // 16 * 8
    data = np.fromfile(SHARD, np.uint8)
    data[at] ^= 1
    data.tofile(SHARD)
    message = refused(*train)
    assert "part-00000.h5 is damaged" in message and f"a checksum of {name} is wrong" in message
