"""Arrays that kernels get through one pointer."""

from dataclasses import dataclass

import numpy as np
import pytest

from codesign.jit import kernel
from codesign.plant.bundle import Bundle, at_address


@dataclass(frozen=True)
class Inner(Bundle):
    records: np.ndarray


@dataclass(frozen=True)
class Outer(Bundle):
    table: np.ndarray
    inner: Inner


def outer(table):
    return Outer(table, Inner(np.zeros(len(table), [("flag", "?"), ("total", "f8")])))


@kernel
def add_up_rows(example, address):
    bundle = at_address(example, address)
    for row in range(len(bundle.inner.records)):
        for column in range(bundle.table.shape[1]):
            bundle.inner.records[row].total += bundle.table[row][column]
            bundle.table[row, column] = row


def test_a_kernel_reads_and_writes_the_arrays_at_the_address():
    example, other = outer(np.zeros((1, 1), np.int8)), outer(np.arange(6, dtype=np.int8).reshape(2, 3))
    add_up_rows(example, other.address)
    assert other.inner.records["total"].tolist() == [3, 12]
    assert other.table.tolist() == [[0, 0, 0], [1, 1, 1]]


def test_an_array_that_is_not_contiguous_is_refused():
    with pytest.raises(ValueError, match="not contiguous"):
        add_up_rows(outer(np.zeros((2, 3), np.int8).T), 0)
