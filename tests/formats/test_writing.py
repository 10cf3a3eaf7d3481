import csv
import json
import os
import threading

import numpy as np
import pytest
import scipy.sparse
from click.testing import CliRunner
from files import dense, saved, values

import opdsl as od
from opdsl.frontends.commands.files import convert, describe_file
from opdsl.problems.dataset import Dataset
from opdsl.problems.formats import (
    check_writable,
    read_data,
    read_matrix,
    write_coefficient_path,
    write_coefficients,
    write_data,
)
from opdsl.problems.formats.common import atomic

A = np.array([[0, 0.1 + 0.2, 5e-324, 0], [0, 0, 0, 0], [0, -1e300, 10, 0]])
B = [1.0, -1 / 3, 1e22]
NAMES = ["=SUM(A1)", '#2; a,\t"b"', "'+größe", "-3"]
SUFFIXES = [".libsvm", ".svm.gz", ".csv", ".tsv.bz2", ".CSV.xz", ".npz", ".npz.gz", ".opd"]


def converted(*arguments):
    return CliRunner().invoke(convert, list(map(str, arguments)), catch_exceptions=False).output


@pytest.mark.parametrize("storage", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_values_and_names_come_back_exactly(tmp_path, storage, suffix):
    path = tmp_path / f"a{suffix}"
    losses = write_data(path, Dataset(od.matrix(storage(A)), od.vector(B), NAMES))
    assert values(path) == (A.tolist(), B)
    if "svm" in suffix:
        assert len(losses) == 1 and "no feature names" in losses[0]
    else:
        assert read_data(path).feature_names == NAMES and not losses
    assert os.listdir(tmp_path) == [path.name]


def test_convert_goes_through_every_format(tmp_path):
    path = saved(tmp_path, "start.libsvm", "1 2:0.30000000000000004 3:5e-324\n-2\n3 1:7\n")
    expected = values(path, index_base=0, columns=5)
    converted(path, path := tmp_path / "wide.libsvm", "--index-base", 0, "--columns", 5)
    for suffix in SUFFIXES:
        converted(path, path := tmp_path / f"a{suffix}")
        assert values(path) == expected
    report = converted(path, path := tmp_path / "a.mtx.gz")
    assert "cannot hold the targets" in report
    for name in ("m.npz", "m.opd", "m.mtx", "m.csv"):
        converted(path, path := tmp_path / name)
        assert dense(read_matrix(path)).tolist() == expected[0]
    converted(path, tmp_path / "back", "--no-target", "--to", "mtx")
    assert dense(read_matrix(tmp_path / "back")).tolist() == expected[0]
    with pytest.raises(od.Error, match="needs targets"):
        converted(tmp_path / "back", tmp_path / "back.libsvm")


def test_scipy_loads_our_sparse_npz(tmp_path):
    write_data(tmp_path / "a.npz", Dataset(od.matrix(scipy.sparse.csr_array(A)), od.vector(B)))
    assert np.array_equal(scipy.sparse.load_npz(tmp_path / "a.npz").toarray(), A)


def test_convert_takes_reading_flags_and_says_what_it_chose(tmp_path):
    path = saved(tmp_path, "a.txt", "id y price\nu 1,000 2\n")
    flags = "--delimiter", "space", "--ignore", "id", "--decimal", "."
    assert "the target is column 2 ('y')" in converted(path, tmp_path / "b.csv", *flags)
    assert "--target -1" in converted(path, tmp_path / "b.csv", *flags, "--target", "price")
    assert (tmp_path / "b.csv").read_text() == "y,price\n1000.0,2.0\n"


def test_names_that_are_all_numbers_stay_names(tmp_path):
    write_data(tmp_path / "a.csv", Dataset(od.matrix([[1.0]]), od.vector([2.0]), ["7"], "5"))
    data = read_data(tmp_path / "a.csv")
    assert (data.feature_names, data.target_name, data.A.shape) == (["7"], "5", (1, 1))


def test_convert_never_replaces_its_input(tmp_path):
    path = saved(tmp_path, "a.csv", "1;2\n")
    (tmp_path / "link.csv").symlink_to(path)
    for name in ("a.csv", "link.csv"):
        with pytest.raises(od.Error, match="is the input"):
            converted(path, tmp_path / name)
    assert path.read_text() == "1;2\n"


def test_what_cannot_be_written_is_refused(tmp_path):
    data = Dataset(od.matrix(A), od.vector(B))
    huge = Dataset(od.matrix(scipy.sparse.csc_array((4 * 10**6,) * 2)), od.zeros(4 * 10**6))
    for name, dataset, cause in [
        ("a.xlsx", data, "cannot tell a format"),
        ("a.opd.gz", data, "never compressed"),
        ("absent/a.csv", data, "does not exist"),
        ("a.csv", Dataset(data.A, od.vector([1.0])), "3 rows but b has 1"),
        ("a.csv", Dataset(data.A, od.vector([1, np.inf, 1])), r"b\[1\] is inf"),
        ("a.csv", huge, "choose a sparse format"),
    ]:
        with pytest.raises(od.Error, match=cause):
            write_data(tmp_path / name, dataset)
    with pytest.raises(od.Error, match="is a folder"):
        check_writable(tmp_path)
    check_writable(tmp_path / "a.csv")
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = saved(tmp_path, "a.csv", "old")
    with pytest.raises(od.Error, match=r"a\.csv: No space"), atomic.writing(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["a.csv"]


def test_links_permissions_and_pipes_are_kept(tmp_path):
    (path := saved(tmp_path, "a.csv", "old")).chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(path)
    write_coefficients(link, od.vector([1.5]))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert path.read_text() == "feature,coefficient\n1,1.5\n"
    os.mkfifo(pipe := tmp_path / "pipe")
    got = []
    reader = threading.Thread(target=lambda: got.append(pipe.read_text()), daemon=True)
    reader.start()
    write_coefficients(pipe, od.vector([1.5]))
    reader.join(10)
    assert got == [path.read_text()] and pipe.is_fifo()


def test_an_open_descriptor_is_appended_to(tmp_path):
    with (path := saved(tmp_path, "log", "earlier\n")).open("a") as file:
        write_coefficients(f"/dev/fd/{file.fileno()}", od.vector([1.5]))
    assert path.read_text() == "earlier\nfeature,coefficient\n1,1.5\n"


def test_coefficients(tmp_path):
    x, names = od.vector([0.1, -2, 0, 4, 5]), ["=1+1", "+a", "-b", "@c", "d,e"]
    for suffix in ("out", "tsv", "json", "npy"):
        write_coefficients(tmp_path / f"x.{suffix}", x, names, intercept=7)
    for suffix, delimiter in (("out", ","), ("tsv", "\t")):
        rows = csv.reader((tmp_path / f"x.{suffix}").read_text().splitlines(), delimiter=delimiter)
        features, numbers = zip(*rows, strict=True)
        assert features == ("feature", "'=1+1", "'+a", "'-b", "'@c", "d,e", "(intercept)")
        assert list(map(float, numbers[1:])) == np.load(tmp_path / "x.npy").tolist()
    assert json.loads((tmp_path / "x.json").read_text()) == {
        "features": names,
        "coefficients": [0.1, -2, 0, 4, 5],
        "intercept": 7,
    }
    assert np.load(tmp_path / "x.npy").tolist() == [0.1, -2, 0, 4, 5, 7]


def test_coefficient_path(tmp_path):
    nus, xs = [2.0, 0.5], [[0.0, 1.0], [3.0, 4.0]]
    for suffix in ("csv", "json", "npy"):
        write_coefficient_path(
            tmp_path / f"x.{suffix}", nus, list(map(od.vector, xs)), index_base=0
        )
    assert (tmp_path / "x.csv").read_text() == "feature,nu=2.0,nu=0.5\n0,0.0,3.0\n1,1.0,4.0\n"
    found = json.loads((tmp_path / "x.json").read_text())
    assert found == {"features": [0, 1], "nu": nus, "coefficients": xs}
    found = np.load(tmp_path / "x.npy")
    assert found["nu"].tolist() == nus and found["x"].tolist() == xs


def test_a_file_is_described_in_plain_values(tmp_path):
    path = saved(tmp_path, "a.csv", "p,q,y\n1,0,3\n4,5,6\n")
    facts = json.loads(json.dumps(describe_file(path, {}, {})))
    assert [facts[k] for k in ("format", "rows", "columns", "nonzeros")] == ["csv", 2, 2, 3]
    assert facts["target"] == "y" and facts["feature_names"] == ["p", "q"]
    converted(path, tmp_path / "a.opd")
    facts = describe_file(tmp_path / "a.opd", {}, {})
    assert [facts[k] for k in ("format", "rows", "has_targets")] == ["binary", 2, True]
