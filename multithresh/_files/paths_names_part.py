"""The two things by which a file tells its format: the end of its name, and its first bytes."""

from pathlib import Path

GZIP_MAGIC = b"\x1f\x8b"
HEAD = 348  # bytes, since NIfTI names itself at the end of a header of that length


def suffix_of(path: Path) -> str:
    """Return the end of a name in lower case. That of a gzipped file has two parts."""
    parts = path.suffixes[-2:] if path.suffix.lower() == ".gz" else [path.suffix]
    return "".join(parts).lower()


def with_suffix(path: Path, suffix: str) -> Path:
    """Return a name with another end, in capitals if its own is."""
    stem = path.name[: len(path.name) - len(suffix_of(path))]
    return path.with_name(stem + (suffix.upper() if path.suffix.isupper() else suffix))


def head(path: Path) -> bytes:
    """Return a file's first bytes."""
    with path.open("rb") as file:
        return file.read(HEAD)
