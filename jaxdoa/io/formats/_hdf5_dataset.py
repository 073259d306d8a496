"""Read one HDF5 dataset, unless it was hardly written or cannot be unpacked."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jaxdoa.io._refusal import Refusal, check_bytes_present, check_sample_count, plain, warn
from jaxdoa.io._samples import join_fields

# Unwritten parts read as fill values, so a tiny file could otherwise claim any size.
_LEAST_SHARE_WRITTEN = 0.1
_DOUBTFUL_SHARE_WRITTEN = 0.5
_FEWEST_JUDGED = 64  # fewer values are no buffer that was set aside
# Contiguous data above this size are probed first. So many probes tell a tenth to within 1%.
_PROBED_BYTES, _PROBES = 2**26, 1000
# From The HDF Group's register of filters, for files that do not store the name.
_FILTER_NAMES = {
    4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32013: "ZFP",
    32015: "Zstandard", 32026: "Blosc2",
}  # fmt: skip


def open_file(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except BlockingIOError:
        raise Refusal("another program is writing the file; close it there first") from None


def read_dataset(
    path: Path, reference: Any, name: str, *, transpose: bool, check_filled: bool
) -> Shaped[np.ndarray, "..."]:
    with _opened(path, reference, name) as dataset:
        values = np.asarray(dataset[()])
        if check_filled:
            _check_filled(name, dataset, _filled_extent(values, _fill_value(dataset)))
    values = join_fields(values)
    return values.T if transpose else values


def read_dataset_blocks(
    path: Path, reference: Any, name: str, axis: int, length: int, *, transpose: bool
) -> Iterator[Shaped[np.ndarray, "rows columns"]]:
    axis, filled = 1 - axis if transpose else axis, 0
    with _opened(path, reference, name) as dataset:
        for first in range(0, dataset.shape[axis], length):
            values = dataset[(slice(None),) * axis + (slice(first, first + length),)]
            filled += _filled_extent(values, _fill_value(dataset))
            yield join_fields(values).T if transpose else join_fields(values)
        _check_filled(name, dataset, filled)


@contextmanager
def _opened(path: Path, reference: Any, name: str) -> Iterator[Any]:
    with open_file(path) as file:
        dataset = file[reference]
        _check_written(name, dataset.nbytes, _bytes_written(path, dataset))
        try:
            yield dataset
        except OSError:
            _check_filters(dataset, name)
            raise


def _check_filled(name: str, dataset: Any, filled: int) -> None:
    if 0 < filled < _DOUBTFUL_SHARE_WRITTEN * dataset.size:
        _check_written(name, dataset.nbytes, filled * dataset.dtype.itemsize)
        warn(
            f"Only {filled / dataset.size:.0%} of '{plain(name)}' seems to have been "
            "written, and the rest reads as fill values; save just the recorded part."
        )


def _check_written(name: str, declared: int, written: int) -> None:
    if written < _LEAST_SHARE_WRITTEN * declared:
        raise Refusal(
            f"'{plain(name)}' is declared with {declared:,} bytes but only about {written:,} "
            "were written; save just the recorded part"
        )


def _fill_value(dataset: Any) -> Shaped[np.ndarray, ""]:
    return np.asarray(dataset.fillvalue, dataset.dtype)


def _bytes_written(path: Path, dataset: Any) -> int:
    stored = dataset.id.get_storage_size()
    check_bytes_present(stored, path.stat().st_size)
    itemsize = dataset.dtype.itemsize
    if dataset.chunks:
        check_sample_count(dataset.chunks)
        return dataset.id.get_num_chunks() * math.prod(dataset.chunks) * itemsize
    if stored <= _PROBED_BYTES:
        return stored
    # One write allocates all of a contiguous dataset, so only its values tell.
    places = np.random.default_rng(0).integers(dataset.shape, size=(_PROBES, dataset.ndim))
    probed = np.array([dataset[tuple(place)] for place in places.tolist()])
    return int(stored * np.mean(probed != _fill_value(dataset)))


def _filled_extent(values: Shaped[np.ndarray, "..."], fill: Shaped[np.ndarray, ""]) -> int:
    """The size of the block from the first entry to the last that is not a fill value."""
    if values.size < _FEWEST_JUDGED or values.flat[-1] != fill:
        return values.size
    places = values != fill
    axes = range(values.ndim)
    used = (places.any(axis=tuple(other for other in axes if other != axis)) for axis in axes)
    return math.prod(len(np.trim_zeros(marks, "b")) for marks in used)


def _check_filters(dataset: Any, name: str) -> None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, _, _, stored_name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            title = _FILTER_NAMES.get(code) or stored_name.decode("latin-1") or "unnamed"
            raise Refusal(
                f"'{plain(name)}' needs the compression filter {code} ({plain(title)}), which is "
                "not installed; point HDF5_PLUGIN_PATH at it (hdf5plugin has the common ones), "
                "or save it with gzip"
            ) from None
