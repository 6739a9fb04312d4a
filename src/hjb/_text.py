"""From the bytes of a user's file to its text."""

# A table of numbers has too few letters to tell one single-byte code page from another: with
# more of them on offer, a column of pounds in cp1252 is taken for Polish, and euros for Hebrew.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "gb18030", "cp932", "cp949", "big5"),
)


def encoding_of(content: bytes) -> str | None:
    """Return the encoding of a file, or None if it is not text."""
    import chardet

    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)
    return found["encoding"]


def decode(content: bytes) -> str | None:
    """Return the text of a file, or None if it is not text."""
    encoding = encoding_of(content)
    return encoding and content.decode(encoding, "replace")
