"""Tell a file's format from its first bytes and its name, and hand it to that reader."""

from collections.abc import Sequence
from pathlib import Path

from jaxdoa.front._text import encoding_of
from jaxdoa.io._contents import Contents
from jaxdoa.io._options import Options
from jaxdoa.io._refusal import DAMAGED, Refusal
from jaxdoa.io.formats import _libsndfile
from jaxdoa.io.formats._dca1000 import LAYOUTS, open_dca1000
from jaxdoa.io.formats._hdf5 import open_hdf5
from jaxdoa.io.formats._matlab import open_mat4, open_mat5
from jaxdoa.io.formats._numpy import PICKLED, open_npy, open_npz
from jaxdoa.io.formats._octave import SIGNATURE as OCTAVE_SIGNATURE
from jaxdoa.io.formats._octave import open_octave
from jaxdoa.io.formats._raw import open_raw, parse_sample_format
from jaxdoa.io.formats._sigmf import SIGMF_ENDINGS, open_sigmf
from jaxdoa.io.formats._wav import is_wav
from jaxdoa.io.text._recording import open_text

CHANNEL_FORMATS = ("sigmf", "raw", "sound", "dca1000")

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 2**16
_SIGNED_EXTENSIONS = (".npy", ".npz", ".wav", ".h5", ".hdf5")


def detect_format(path: Path, sample_format: str | None = None) -> str:
    head, extension = _read_head(path), path.suffix.lower()
    if path.name.lower().endswith(SIGMF_ENDINGS) and sample_format is None:
        return "sigmf"
    if signed := _format_by_signature(head):
        if sample_format is not None:
            raise Refusal("the file has a header; leave out sample_format (--sample-format)")
        return signed
    if sample_format is not None and sample_format.lower() in LAYOUTS:
        return "dca1000"
    if sample_format is not None or parse_sample_format(extension[1:]):
        return "raw"
    encoding = encoding_of(head)
    if extension in _libsndfile.EXTENSIONS and encoding is None:
        return "sound"
    if head[:1] == b"\x80" and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise Refusal(f"the file {PICKLED}")
    if head.startswith(b"Octave-1-"):
        raise Refusal("Octave's binary format is not read; save it there with save -v7")
    if head.startswith(b"\x1f\x8b\x08"):
        raise Refusal("the file is packed with gzip; unpack it, or in Octave use save -v7")
    if extension in _SIGNED_EXTENSIONS:
        raise Refusal(f"it does not start as a {extension} file does: it is misnamed, or {DAMAGED}")
    if encoding:
        return "octave" if OCTAVE_SIGNATURE.match(head.decode(encoding, "replace")) else "text"
    if extension == ".mat":
        return "mat4"
    raise Refusal(
        "this is not NumPy, MATLAB, HDF5, SigMF, sound or text in a known encoding; convert it, "
        "save text as UTF-8, or for raw I/Q give sample_format (--sample-format), such as cf32, "
        "ci16 or dca1000, and sensors (--sensors)"
    )


def _read_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _format_by_signature(head: bytes) -> str | None:
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if is_wav(head) or head.startswith(_libsndfile.SIGNATURES):
        return "sound"
    # HDF5 may follow a user block, which is where MATLAB puts its own header.
    if any(head.startswith(_HDF5_SIGNATURE, at) for at in (0, *(2**n for n in range(9, 16)))):
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head.startswith(b"MATLAB 5.0 MAT") or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat5"
    if head.startswith(b"MATLAB 7.3 MAT"):
        return "mat73"
    return None


def text_encoding(path: Path) -> str:
    """Of a file that was found to be text."""
    return str(encoding_of(_read_head(path)))


def check_options_suit(file_format: str, options: Options) -> None:
    if options.segment_length is not None and file_format != "sound" and not options.sample_rate:
        raise Refusal("this is not a sound file; leave out segment_length (--segment-length)")
    if options.chirp_samples is not None and file_format != "dca1000":
        raise Refusal("chirp_samples (--chirp-samples) is for --format dca1000; leave it out")
    if options.iq_pairs and file_format in CHANNEL_FORMATS:
        raise Refusal("this format states its samples; leave out iq_pairs (--iq-pairs)")


def open_contents(paths: Sequence[Path], file_format: str, options: Options) -> Contents:
    """The arrays in any format but sound. Only SigMF files come several at a time."""
    path, sensors = paths[0], options.sensors
    check_options_suit(file_format, options)
    match file_format:
        case "npy":
            return open_npy(path)
        case "npz":
            return open_npz(path)
        case "mat4":
            return open_mat4(path)
        case "mat5":
            return open_mat5(path)
        case "mat73" | "hdf5":
            return open_hdf5(path, file_format == "mat73", options.holds != "values")
        case "octave":
            return open_octave(path, text_encoding(path), options.holds != "values")
        case "sigmf":
            return open_sigmf(paths, sensors)
        case "raw":
            return open_raw(path, options.sample_format or path.suffix[1:], sensors)
        case "dca1000":
            layout = str(options.sample_format).lower()
            return open_dca1000(path, layout, sensors, options.chirp_samples)
        case _:
            return open_text(path, text_encoding(path), options)
