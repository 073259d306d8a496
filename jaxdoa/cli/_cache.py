"""Keep JAX's compilation cache sound and small."""

import contextlib
import os
import re
import zlib
from pathlib import Path

MAX_CACHE_BYTES = 2**28  # some hundreds of compiled estimators

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX was told otherwise."""
    import jax
    import platformdirs

    # A folder that the user named may serve other programs, so it is not ours to trim.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_dir("jaxdoa")
        jax.config.update("jax_compilation_cache_dir", folder)
        trim(Path(folder), MAX_CACHE_BYTES)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def trim(folder: Path, limit: int) -> None:
    """Drop the entries used longest ago. JAX's own limit fails on entries made without it."""
    with contextlib.suppress(OSError):  # another run may be doing the same
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime), reverse=True)
        for status, path in entries:
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def handle_warning(message: str) -> bool:
    """Whether this is JAX's report of a cache fault, which costs only time and is not shown.

    JAX never overwrites an entry, so a damaged one is deleted here, just before it is written anew.
    """
    fault = _FAULT.match(message)
    if fault and fault[1] == "reading":
        import jax

        with contextlib.suppress(OSError):
            for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob("*-cache"):
                if path.name.startswith(f"{fault[2]}-") and not _is_whole(path.read_bytes()):
                    path.unlink()
    return fault is not None


def _is_whole(entry: bytes) -> bool:
    """Where JAX packs with Zstandard, no entry passes, and that program's are all made anew."""
    try:
        zlib.decompress(entry)
    except zlib.error:
        return False
    return True
