"""Any cut or changed byte in a format that is parsed here gives data or a one-line refusal."""

import io
import shutil
import struct
import zlib
from functools import partial

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile
from reading import NAMES, Y, octave_matrix, sigmf_collection, sigmf_files, write_files, write_rows

from jaxdoa.io._load import load
from jaxdoa.io.sensors._gains import read_gains
from jaxdoa.io.sensors._positions import read_positions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = Y[:4, :4]
TRIALS = 120


def write_flushed_mat(path):
    scipy.io.savemat(stored := io.BytesIO(), {"run": {"y": SMALL, "c": np.ones(2, object)}})
    packer = zlib.compressobj()
    packed = packer.compress(stored.getvalue()[128:]) + packer.flush(zlib.Z_SYNC_FLUSH)
    path.write_bytes(stored.getvalue()[:128] + struct.pack("<II", 15, len(packed)) + packed)


def write_piped_wav(path):
    scipy.io.wavfile.write(path, 8, np.int16(1000 * Y[:4].real.T.repeat(2, 0)))
    path.write_bytes(path.read_bytes()[:40] + b"\xff" * 4 + path.read_bytes()[44:])


def write_sigmf(path):
    captures = [{"core:sample_start": at, "spatial:phase_offset": at} for at in (0, 2)]
    files = sigmf_collection("y.sigmf-collection", ["y"])
    files |= sigmf_files("y", SMALL, captures, spatial_channel_index=0)
    write_files(path.parent, files)
    if packing := {".gz": "gztar", ".zip": "zip"}.get(path.suffix):
        write_files(path.parent / "in", files)
        shutil.move(shutil.make_archive(path.parent / "made", packing, path.parent / "in"), path)


def write_text(text):
    return lambda path: path.write_text(text)


def table(header, rows):
    return partial(write_rows, rows=[*header, *([NAMES[at], *row] for at, row in enumerate(rows))])


PAIRS = SMALL.copy().view(float)
POINT = '<pos x="1" y="2" z="3"/>'
FORMATS = {
    "flushed.mat": (write_flushed_mat, load),
    "octave.mat": (lambda path: path.write_text(octave_matrix("y", SMALL)), load),
    "piped.wav": (write_piped_wav, partial(load, frequency=2.0)),
    "y.flac": (lambda path: soundfile.write(path, Y.real / 4, 8), partial(load, frequency=2.0)),
    "array.xml": (write_text(f"<MicArray>{POINT * 2}</MicArray>"), read_positions),
    "array.cfg": (write_text("mics = ({ mu = (1, 2, 3); }, { mu = (0, 2, 3); });"), read_positions),
    "y.sigmf-meta": (write_sigmf, load),
    "y.sigmf-collection": (write_sigmf, load),
    "y.sigmf.gz": (write_sigmf, load),
    "y.sigmf.zip": (write_sigmf, load),
    "adc.bin": (
        np.arange(64, dtype="<i2").tofile,
        partial(load, sample_format="dca1000", sensors=4, chirp_samples=4),
    ),
    "labels.csv": (table([["", *"00112233"], ["", *["re", "im"] * 4]], PAIRS), load),
    "gains.csv": (
        table([["name", "gain", "phase", "dead"], ["", "dB", "deg"]], [[-1.5, 20, False]] * 4),
        partial(read_gains, sensors=4),
    ),
    "positions.csv": (table([["name", "x_mm", "y", "z"]], PAIRS[:, :3]), read_positions),
}


def damaged_copies(original, rng):
    for length in rng.permutation(len(original))[: TRIALS // 2]:
        yield original[:length]
    for at in rng.integers(len(original), size=TRIALS):
        byte = rng.choice([rng.integers(256), original[at] ^ 1, rng.choice(list(b'\0\n,"-9 '))])
        yield original[:at] + bytes([byte]) + original[at + 1 :]


@pytest.mark.parametrize("name", FORMATS)
def test_damage_gives_data_or_one_line(tmp_path, name):
    path, (write, read) = tmp_path / name, FORMATS[name]
    write(path)
    intact, refused = read(path), 0
    for content in damaged_copies(path.read_bytes(), np.random.default_rng(0)):
        path.write_bytes(content)
        try:
            found = read(path)
        except ValueError as error:
            refused += 1
            assert type(error) is ValueError
            assert str(error).startswith(str(path)) and str(error).isprintable()
            if name.endswith((".csv", ".cfg")):  # no library is involved, so the slip is ours
                assert "reading failed" not in str(error)
        else:
            assert np.isfinite(found).all() and found.dtype.kind in "fc"
            if name.endswith((".gz", ".zip")):  # which have checksums
                np.testing.assert_array_equal(found, intact)
    assert refused
