import csv
import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from files import as_people_save, dense, matlab, refusal, saved, values
from support import DATA, needs_data

from opdsl.problems.formats import read_data, read_matrix

BANNER = "%%MatrixMarket matrix "
CLEAN = BANNER + "coordinate real symmetric\n% a comment\n2 2 2\n1 1 2\n2 1 1\n"
SAVED = {
    **as_people_save(CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "capitals and tabs": CLEAN.upper().replace(" ", "\t"),
    "Fortran": CLEAN.replace("1 1 2", "  1  1  +0.2D+01"),
    "upper triangle": CLEAN.replace("2 1 1", "1 2 1"),
}
A, B = np.array([[1.0, 0, 2], [0, 3, 0]]), [4.0, 5.0]


@pytest.mark.parametrize("way", SAVED)
def test_matrix_market_as_people_save_it(tmp_path, way):
    assert dense(read_matrix(saved(tmp_path, "a", SAVED[way]))).tolist() == [[2, 1], [1, 0]]


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("coordinate pattern general\n1 2 1\n1 2", [[0, 1]]),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 3", [[0, -3], [3, 0]]),
        ("coordinate real general\n1 1 2\n1 1 2\n1 1 .5", [[2.5]]),
        ("coordinate real general\n1 2 0", [[0, 0]]),
        ("array real general\n2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        ("array integer symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n3 3\n1\n2\n3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
    ],
)
def test_matrix_market_kinds(tmp_path, text, meaning):
    assert dense(read_matrix(saved(tmp_path, "a.mtx", BANNER + text))).tolist() == meaning


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("coordinate complex general\n1 1 1\n1 1 1 1", 1, "'complex' is not supported"),
        ("coordinate real\n1 1 1\n1 1 1", 1, "banner"),
        ("coordinate real general\n%\n2 2\n1 1 1", 3, "rows, columns and entries"),
        ("coordinate real general\n2 2 2\n1 1 1", 2, "cut short"),
        ("coordinate real general\n2 2 1\n1 1 1\n\n2 2 1", 5, "only 1 entries"),
        ("coordinate real general\n2 2 2\n%\n1 1 1\n\n3 1 1", 6, "row index"),
        ("coordinate real general\n2 2 1\n1 0 1", 3, "count from 1"),
        ("coordinate real general\n2 2 1\n1 1 1,5", 3, "'1 1 1,5'"),
        ("coordinate real general\n2 2 1\n1 1 nan", 3, "finite"),
        ("coordinate real general\n2 2 1\n1 1 1e999", 3, "too large"),
        ("coordinate integer general\n2 2 1\n1 1 1.5", 3, "integer value"),
        ("coordinate real symmetric\n2 3 1\n1 1 1", 2, "cannot be 2 x 3"),
        ("coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1", 4, "one triangle"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 1", 3, "diagonal"),
        (f"coordinate real general\n2 {10**14} 1\n1 1 1", 2, "memory"),
        (f"coordinate real general\n2 2 {10**14}\n1 1 1", 2, "memory"),
        (f"array real general\n{10**7} {10**7}\n1", 2, "memory"),
    ],
)
def test_bad_matrix_market(tmp_path, text, line, cause):
    refusal(saved(tmp_path, "a.mtx", BANNER + text), f"line {line}:", cause, reader=read_matrix)


def test_entries_that_add_up_to_infinity_are_refused(tmp_path):
    text = BANNER + "coordinate real general\n2 3 2\n2 3 1e308\n2 3 1e308\n"
    refusal(saved(tmp_path, "a.mtx", text), "row 2, column 3 add up to inf", reader=read_matrix)


def test_a_matrix_is_a_data_set_once_a_column_is_the_target(tmp_path):
    path = saved(tmp_path, "a.mtx", CLEAN)
    refusal(path, "no targets", "--target")
    assert values(path, target=1) == ([[1], [0]], [2, 1])


@needs_data
def test_public_matrices():
    with (DATA / "references.tsv").open() as file:
        rows = [r for r in csv.DictReader(file, delimiter="\t") if r["kind"].startswith("matrix")]
    assert rows
    for row in rows:
        found = read_matrix(DATA / row["file"]).to_scipy()
        assert (*found.shape, found.nnz) == tuple(int(row[k]) for k in ("rows", "cols", "nonzeros"))
        assert (
            found != scipy.sparse.csc_array(scipy.io.mmread(DATA / row["file"], spmatrix=False))
        ).nnz == 0


def archive(folder, *unnamed, **arrays):
    np.savez_compressed(folder / "a.npz", *unnamed, **arrays)
    return folder / "a.npz"


def test_npz_layouts(tmp_path):
    meaning, S = (A.tolist(), B), scipy.sparse.csr_array(A)
    assert values(archive(tmp_path, A=A, b=B)) == meaning
    assert values(archive(tmp_path, A, B)) == meaning
    assert values(archive(tmp_path, X=A.astype(">i2"), y=np.array([B]).T)) == meaning
    parts = {"A_data": S.data, "A_indices": S.indices, "A_indptr": S.indptr, "A_shape": S.shape}
    assert values(archive(tmp_path, b=B, **parts)) == meaning
    data = read_data(archive(tmp_path, A=A.astype("f4"), b=B, feature_names=list("pqr")))
    assert data.feature_names == list("pqr") and data.A.dtype == np.float32


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_saves_matrices_that_we_read(tmp_path, kind):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_array(A).asformat(kind))
    assert np.array_equal(dense(read_matrix(tmp_path / "a.npz")), A)


def test_bad_npz(tmp_path):
    refusal(archive(tmp_path, A=scipy.sparse.csr_array(A), b=B), "pickled", "save_npz")
    refusal(archive(tmp_path, P=A, q=B), "A and b", "P, q")
    refusal(archive(tmp_path, A=A), "no targets")
    refusal(archive(tmp_path, A=A, b=[1, 2, 3]), "(3,)", "2 rows")
    refusal(archive(tmp_path, A=B, b=B), "must be a matrix")
    refusal(archive(tmp_path, A=A * 1j, b=B), "real numbers")
    refusal(archive(tmp_path, A=np.where(A == 3, np.nan, A), b=B), "nan at [1, 1]")
    refusal(archive(tmp_path, A=A, b=B, target_name="\ud800"), "not Unicode text")
    refusal(archive(tmp_path, A=A, b=B, feature_names=["p"]), "1 feature_names for 3")
    sparse = {"format": "csr", "data": [1.0], "b": B}
    refusal(archive(tmp_path, shape=(2, 3), indices=[7], indptr=[0, 1, 1], **sparse), "damaged")
    refusal(archive(tmp_path, shape=(2, 3), indices=[0], indptr=[0, 9, 0], **sparse), "damaged")
    refusal(archive(tmp_path, shape=(2, 10**14), indices=[0], indptr=[0, 1, 1], **sparse), "memory")
    refusal(saved(tmp_path, "b.npz", archive(tmp_path, A=A, b=B).read_bytes()[:-30]), "cut short")


@pytest.mark.parametrize(("size", "cause"), [(10**7, "memory"), (1000, "cut short")])
def test_a_shape_without_its_data_allocates_nothing(tmp_path, size, cause):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (size, size)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as file:
        file.writestr("A.npy", header.getvalue())
    refusal(tmp_path / "a.npz", cause)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_files(tmp_path, compressed):
    def saving(**variables):
        return saved(tmp_path, "a.mat", matlab(variables, do_compression=compressed))

    A, b, sparse = [[1, 0, 2], [0, 3, 0]], [4, 5], scipy.sparse.csc_array
    for path in (
        lambda: saving(A=np.array(A, float), b=np.array(b, float)[:, None], note="text"),
        lambda: saving(X=np.array(A, np.uint8), y=np.array(b, np.float32), z=np.array([1j])),
        lambda: saving(Problem={"title": "t", "A": sparse(A, dtype=float), "b": sparse([b]).T}),
    ):
        assert values(path()) == (A, b)
    assert dense(read_matrix(saving(A=sparse(A) > 0))).tolist() == [[1, 0, 1], [0, 1, 0]]
    refusal(saving(A=np.array([[1j]]), b=1), "real numbers")
    refusal(saving(U=np.eye(2), V=np.eye(2)), "named A and b", "U, V")
    refusal(saved(tmp_path, "a.mat", saving(A=np.eye(9)).read_bytes()[:-9]), "cut short")
    refusal(saved(tmp_path, "a.mat", b"MATLAB 7.3 MAT-file".ljust(512, b"\0")), "-v7")


def test_every_real_field_that_scipy_writes(tmp_path):
    for dtype in np.uint64, np.uint32, np.int8, np.float32:
        scipy.io.mmwrite(tmp_path / "a.mtx", np.array([[1, 2]], dtype))
        assert dense(read_matrix(tmp_path / "a.mtx")).tolist() == [[1, 2]]
