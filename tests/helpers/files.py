"""Writing small files and looking at what is read from them."""

import io
import zipfile

import numpy as np
import pytest

import opdsl as od
from opdsl.problems.formats import read_data


def saved(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def matlab(variables, **options):
    import scipy.io

    scipy.io.savemat(content := io.BytesIO(), variables, **options)
    return b"MATLAB 5.0 MAT-file".ljust(116) + content.getvalue()[116:]  # without the date


def dense(A):
    return A.to_scipy().toarray()


def values(path, **options):
    data = read_data(path, **options)
    return dense(data.A).tolist(), np.asarray(data.b).tolist()


def refusal(path, *parts, reader=read_data, **options):
    """Reading must fail with a message that has the file's name and all these parts."""
    with pytest.raises(od.Error) as caught:
        reader(path, **options)
    for part in (path.name, *parts):
        assert part in str(caught.value)


def as_people_save(text):
    """The same lines in other encodings and with other line ends, by name."""
    return {
        "bom": b"\xef\xbb\xbf" + text.encode(),
        "utf-16": text.replace("\n", "\r\n").encode("utf-16"),
        "utf-16-be": ("\ufeff" + text).encode("utf-16-be"),
        "utf-16 unmarked": text.encode("utf-16-le"),
        "utf-32": text.encode("utf-32"),
        "crlf": text.replace("\n", "\r\n"),
        "cr": text.replace("\n", "\r"),
        "blank lines": "\n" + text.replace("\n", "\n \t\n\n"),
        "comments": text.replace("\n", "\n# caf\xe9, 1:2\n").encode("cp1252"),
        "trailing blanks": text.replace("\n", " \t\n"),
        "no final newline": text.rstrip("\n"),
        "dos end": text + "\x1a",
    }
