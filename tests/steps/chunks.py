"""The two kinds of chunked array, for tests that draw the chunks."""

import pytest

from multithresh._base.stored import Stored


def stored(array, chunk):
    return Stored.of(array.shape, array.dtype, array.__getitem__, chunk, 1)


def in_dask(array, chunk):
    import dask.array as da

    return da.from_array(array, chunk)


each_kind = pytest.mark.parametrize(
    "in_chunks", [stored, pytest.param(in_dask, marks=pytest.mark.full)]
)
