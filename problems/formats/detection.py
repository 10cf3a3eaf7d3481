"""Which format a file has, by its content and then its suffix."""

import re
from pathlib import Path

from opdsl.kernels.errors import InputError
from opdsl.problems.formats.common.source import Source, format_suffix
from opdsl.problems.formats.data import binary_writer, matlab, matrix_market

FORMATS = ("libsvm", "csv", "tsv", "mtx", "npz", "binary")

_SUFFIXES = {
    ".libsvm": "libsvm",
    ".svm": "libsvm",
    ".svmlight": "libsvm",
    ".csv": "csv",
    ".tsv": "tsv",
    ".mtx": "mtx",
    ".mm": "mtx",
    ".npz": "npz",
    binary_writer.SUFFIX: "binary",
}
_NOT_READ = {
    rb"\x93NUMPY": "a .npy file; save A and b together with numpy.savez",
    rb"\xd0\xcf\x11\xe0": "a workbook or a document; save the sheet as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip, bzip2 or xz",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"MATLAB 7\.3": "a MATLAB file of version 7.3; save it again with -v7",
    rb"PAR1": "a Parquet file; save it as CSV or .npz",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data; download the raw file",
}
_PAIRS = re.compile(r"\s*[-+\u2212\d.][^\s:;]*\s+(qid:\S+\s+)?\d+:[^\s,;:]+(\s+\d+:|\s*#|\s*$)")


def input_format(source: Source, given: str | None) -> str:
    first, named = source.first_bytes, given if given == "mat" else _checked(given)
    if binary_writer.is_binary(first):
        found = "binary"
    elif first.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        found = "npz"
    elif matlab.is_matlab(first):
        found = "mat"
    else:
        found = _text_format(source)
        if named not in ("npz", "mat", "binary"):
            return named or found
    if named not in (None, found):
        raise source.error(f"its content is not of the format {named}")
    return found


def output_format(path: Path, given: str | None) -> str:
    if found := _checked(given) or _SUFFIXES.get(format_suffix(path)):
        return found
    raise InputError(
        f"cannot tell a format from the name {path}; end it in one of {' '.join(_SUFFIXES)}, "
        "or name the format (--to)"
    )


def refuse_other_kinds(source: Source) -> None:
    """Name a file that no reader takes."""
    for signature, nature in _NOT_READ.items():
        if re.match(signature, source.first_bytes):
            raise source.error(f"it is {nature}")
    if not source.head.strip():
        raise source.error("it is empty")


def _checked(name: str | None) -> str | None:
    if name is not None and name not in FORMATS:
        raise InputError(f"{name!r} is not a format; the choices are {', '.join(FORMATS)}")
    return name


def _text_format(source: Source) -> str:
    refuse_other_kinds(source)
    suffix, head = source.suffix, source.head
    by_suffix = _SUFFIXES.get(suffix)
    if matrix_market.BANNER.match(head):
        return "mtx"
    if suffix == ".mat" and "\0" in head[:4096]:
        raise source.error("it is not a MATLAB file of level 5; save it with -v7")
    if "\0" in head[:4096] or (by_suffix in ("npz", "binary") and not head.isascii()):
        raise source.error(
            "it is neither text nor a binary format that opdsl reads; is it damaged?"
        )
    if suffix in (".mps", ".qps", ".lp", ".nl", ".cor", ".core", ".smps"):
        raise source.error("by its suffix it is a model, not a data set; try `opdsl solve`")
    lines = [line for line in head.split("\n")[:1000] if line.strip() and line.lstrip()[0] != "#"]
    if by_suffix in ("csv", "tsv"):
        return "libsvm" if lines and _PAIRS.match(lines[0]) else by_suffix
    if any(map(_PAIRS.match, lines)):
        return "libsvm"
    if by_suffix == "libsvm":
        return "csv" if ":" not in head and len(lines) > 1 and "," in lines[-1] else "libsvm"
    return "mtx" if by_suffix == "mtx" else "csv"
