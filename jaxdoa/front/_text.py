"""From bytes to text."""

# What editors, shells and spreadsheets save. Numbers are too few letters to tell others by.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")


def encoding_of(start: bytes) -> str | None:
    """The encoding of a file that starts so. None if it is not text."""
    import chardet

    return chardet.detect(start, include_encodings=_ENCODINGS)["encoding"]
