import gzip

import numpy as np
import pytest
from files import as_people_save, dense, refusal, saved, values, zipped

from opdsl.problems.formats import read_data, read_matrix

BODY = "1,2.5,3\n-4,1234.5,0.25\n7,8,-9\n"
CLEAN = "a,b,c\n" + BODY
MEANING = [[1, 2.5], [-4, 1234.5], [7, 8]], [3, 0.25, -9]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text, delimiter):
    rows = (line.split(delimiter) for line in text.splitlines())
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)


SAVED = {
    **as_people_save(CLEAN),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "blanks": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " ,\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted": quoted(CLEAN, ","),
    "quoted decimal commas": quoted(EUROPEAN, ";"),
    "grouped": CLEAN.replace("1234.5", '"1,234.5"'),
    "grouped by points": EUROPEAN.replace("1234", "1.234"),
    "grouped by spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Results 2024\n" + CLEAN,
    "title with commas": "Results, north, final\n" + CLEAN,
    "title in a sheet": "Results;;\n;;\nExported;2024-05-01;\n" + EUROPEAN,
    "title with a stray quote": '"Results\n' + CLEAN,
    "title in a code page": b"R\xe9sultats\n" + CLEAN.encode(),
    "group names": "inputs,,output\n" + CLEAN,
    "empty cells and rows": CLEAN.replace("\n", ",,\n") + ",,,,\n,,,,\n",
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "remarks": CLEAN.replace("3\n", "3 # first, checked\n"),
    "commented header": "# " + CLEAN,
    "repeated header": CLEAN.replace("7,", "a,b,c\n7,"),
    "pandas index": ",a,b,c\n5,1,2.5,3\n0,-4,1234.5,0.25\n2,7,8,-9\n",
    "R row names": '"a" "b" "c"\n"1" 1 2.5 3\n"2" -4 1234.5 0.25\n"3" 7 8 -9\n',
    "an index that repeats": ",a,b,c\n0,1,2.5,3\n1,-4,1234.5,0.25\n0,7,8,-9\n",
    "an index of two levels": ",Unnamed: 0,a,b,c\n0,.5,1,2.5,3\n1,.5,-4,1234.5,0.25\n2,1,7,8,-9\n",
    "R's resampled rows": '"","a","b","c"\n"1",1,2.5,3\n"1.1",-4,1234.5,0.25\n"3",7,8,-9\n',
    "R without quotes": "a b c\n1 1 2.5 3\n2 -4 1234.5 0.25\n3 7 8 -9\n",
    "R with tabs": "a\tb\tc\n9\t1\t2.5\t3\n2\t-4\t1234.5\t0.25\n4\t7\t8\t-9\n",
    "labels with #": ";a;b;c\n#1;1;2.5;3\n#2;-4;1234.5;0.25\n#3;7;8;-9\n",
    "labels with line breaks": ',a,b,c\n"x\n1,2,3,4\n""",1,2.5,3\ny,-4,1234.5,0.25\n"\n",7,8,-9\n',
    "a truth value": CLEAN.replace("\n1,", "\nTRUE,"),
    "zip": zipped({"__MACOSX/._a.csv": "", "folder/": "", "folder/a.csv": CLEAN}),
    "text labels": '"",a,b,c\n"x, ""y""",1,2.5,3\n#2,-4,1234.5,0.25\nz,7,8,-9\n',
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_as_people_save_it_reads_like_the_clean_one(tmp_path, way):
    for name in ("data.csv", "data.txt"):
        path = saved(tmp_path, name, SAVED[way])
        assert values(path) == MEANING
        assert read_data(path).feature_names == ["a", "b"]


@pytest.mark.parametrize("above", ["", "Results 2024\n", "Results, 2024\n\n", "# a, b, c\n"])
def test_a_table_needs_no_header(tmp_path, above):
    path = saved(tmp_path, "a.csv", above + BODY)
    assert values(path) == MEANING and read_data(path).feature_names is None


def test_the_target_is_chosen_by_name_or_number_and_reported(tmp_path):
    data = read_data(saved(tmp_path, "a.csv", CLEAN))
    assert data.target_name == "c" and "column 3 ('c')" in data.notes[0]
    path = saved(tmp_path, "b.csv", "Label,b,b\n" + BODY)
    assert values(path)[1] == values(path, target="label")[1] == [1, -4, 7]
    for target in (2, "2", -2):
        assert values(path, target=target) == ([[1, 3], [-4, 0.25], [7, -9]], [2.5, 1234.5, 8])
    refusal(path, "columns 2 and 3", target="b")
    refusal(path, "no column 'z'", "'Label'", target="z")
    refusal(path, "from 1 to 3", target=0)
    assert dense(read_matrix(path)).shape == (3, 3)


def test_names(tmp_path):
    def names(top, **options):
        return read_data(saved(tmp_path, "a.csv", top + BODY.encode()), **options).feature_names

    assert names(b'"a, ""b""","two\r\nlines",c\n') == ['a, "b"', "two\nlines"]
    assert names(b"0,1,target\n") == ["0", "1"]
    assert names(b"2019,2020,price\n") == ["2019", "2020"]
    assert names(b"5,3,8\n", header=1) == ["5", "3"]
    assert names(b"a,b,c\nkg,-,m\n", header=1) == ["a", "b"]
    assert names(b"Gr\xf6\xdfe,b,c\n", encoding="cp1252") == ["Größe", "b"]
    refusal(saved(tmp_path, "a.csv", b"Gr\xf6\xdfe,b,c\n" + BODY.encode()), "line 1", "--encoding")


def test_text_columns_can_be_left_out(tmp_path):
    path = saved(tmp_path, "a.csv", 'id,a,y,town\nu1,1,2,"Ayr, UK"\nu2,3,4,\nu3,5,6,Rye\n')
    refusal(path, "line 2", "'u1'", "--ignore 1")
    assert values(path, ignore=["id", -1]) == ([[1], [3], [5]], [2, 4, 6])


@pytest.mark.parametrize("header", ["a,b,c\n", "\n"])
@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,,3", "is empty"),
        (",2,3", "is empty"),
        ("1,2,", "is empty"),
        ("1,abc,3", "'abc', which is not a number"),
        ("abc,2,3", "'abc', which is not a number"),
        ("#1,2,3", "'#1', which is not a number"),
        ("1,Truest,3", "'Truest', which is not a number"),
        ("1,5%,3", "'5%', which is not a number"),
        ("1,NaN,3", "not a finite number"),
        ("NA,NA,NA", "not a finite number"),
        ("#N/A,2,3", "not a finite number"),
        ("#####,2,3", "not a finite number"),
        ("1,1e999,3", "too large"),
        ("1,2", "has 2 cells"),
        ("1,1,234,3", "needs quotes"),
        ('1,"2,3', "quote is not closed"),
    ],
)
def test_a_bad_row_is_refused_wherever_it_stands(tmp_path, header, place, row, cause):
    rows = BODY.splitlines() * 2
    rows.insert(place, row)
    refusal(saved(tmp_path, "a.csv", header + "\n".join(rows)), f"line {place + 2}:", cause)


def test_a_doubtful_mark_is_refused_until_it_is_named(tmp_path):
    path = saved(tmp_path, "a.csv", 'a,b\n1,2\n"1,234",5\n')
    refusal(path, "line 3", "1.234 or 1234", "--decimal")
    assert values(path, decimal=".")[0] == [[1], [1234]]
    assert values(path, decimal=",")[0] == [[1], [1.234]]
    path = saved(tmp_path, "a.csv", "a;b\n1.234;5\n")
    refusal(path, "line 2", "1.234 or 1234")
    assert values(path, decimal=",")[0] == [[1234]]
    path = saved(tmp_path, "a.csv", "a;b\n1,5;2\n2.5;3\n")
    refusal(path, "line 3", "'2.5'", "'1,5' on line 2")
    refusal(path, "line 3", "does not fit --decimal ,", decimal=",")


def test_a_late_number_settles_the_mark(tmp_path):
    path = saved(tmp_path, "a.csv", "a;b\n" + "1,234;5\n" * 20_000 + "0,5;1\n")
    assert values(path)[0][0] == [1.234]


def test_a_doubtful_header_is_refused_until_it_is_named(tmp_path):
    path = saved(tmp_path, "a.csv", "0,1,2\n" + "0.5,1.5,2.5\n" * 4)
    refusal(path, "line 1", "--header 1", "--header 0")
    assert [len(values(path, header=line)[1]) for line in (0, 1)] == [5, 4]
    assert len(values(saved(tmp_path, "a.csv", "0,1,2\n3,4,5\n6,7,8\n9,10,11\n"))[1]) == 4
    refusal(saved(tmp_path, "a.csv", "a,b,c\nkg,m,s\n" + BODY), "line 1", "--header 1")
    refusal(saved(tmp_path, "a.csv", "a,b,c\n-,-,s\n" + BODY), "--header 1")


def test_unquoted_decimal_commas_are_not_taken_for_more_columns(tmp_path):
    path = saved(tmp_path, "a.csv", "a,y\n1,5,2,5\n3,5,4,5\n")
    refusal(path, "line 1", "2 names", "4 cells", "--header 0")
    assert values(path, header=0) == ([[1, 5, 2], [3, 5, 4]], [5, 5])


def test_tables_without_data(tmp_path):
    refusal(saved(tmp_path, "a.csv", "a,b,c\n"), "no row of numbers")
    refusal(saved(tmp_path, "a.csv", "x1,x2,y\n"), "no row of numbers")
    refusal(saved(tmp_path, "a.csv", "y\n1\n2\n"), "no column of features")


@pytest.mark.parametrize("shape", [(1, 2), (30_000, 4), (3, 20_000)])
def test_numbers_survive_chunks_and_threads(tmp_path, shape):
    numbers = np.random.default_rng(0).standard_normal(shape)
    np.savetxt(tmp_path / "a.csv", numbers, delimiter=",")
    data = read_data(tmp_path / "a.csv", target=1)
    assert np.array_equal(dense(data.A), numbers[:, 1:])
    assert np.array_equal(data.b.gather(), numbers[:, 0])


def test_a_tab_may_stand_before_a_quote_on_a_line_that_python_reads(tmp_path):
    path = saved(tmp_path, "a.csv", 'a,\t"b",y\n1,\t"2.5",3 # note\n')
    assert values(path) == ([[1, 2.5]], [3]) and read_data(path).feature_names == ["a", "b"]


@pytest.mark.parametrize("delimiter", ", ;\t")
def test_a_quoted_cell_may_end_with_the_delimiter(tmp_path, delimiter):
    text = 'name|a|y\n"first"|1|2\n"second|"|3|4 # note\nthird|5|6\n'.replace("|", delimiter)
    assert values(saved(tmp_path, "a.csv", text), ignore=[1]) == ([[1], [3], [5]], [2, 4, 6])


def test_a_row_that_equals_a_header_of_numbers_is_kept(tmp_path):
    path = saved(tmp_path, "a.csv", "1,2\n1,2\n1,2 # note\n")
    assert values(path, header=1) == ([[1], [1]], [2, 2])


def test_every_row_between_blanks_may_end_with_a_remark(tmp_path):
    path = saved(tmp_path, "a.csv", "a y\n1 2 # first run\n3 4 # run 2\n")
    assert values(path) == ([[1], [3]], [2, 4])


def test_truth_values_are_one_and_zero(tmp_path):
    path = saved(tmp_path, "a.csv", 'a,b,y\n1,True,false\n2,"FALSE",true # note\n')
    assert values(path) == ([[1, 1], [2, 0]], [0, 1])


def test_a_numbered_header_above_whole_targets_is_doubtful(tmp_path):
    for body in "5.1,3.5,1.0,0.0\n5.4,3.0,1.5,1.0\n" * 3, "5,3,1,0\n7,3,9,1\n" * 3:
        refusal(saved(tmp_path, "a.csv", "0,1,2,3\n" + body), "line 1", "--header 1")


def test_points_between_tabs_are_doubtful_if_they_look_like_groups(tmp_path):
    path = saved(tmp_path, "a.tsv", "a\ty\n850\t1\n1.234\t2\n")
    refusal(path, "line 3", "1.234 or 1234", "--decimal")
    assert values(path, decimal=",")[0] == [[850], [1234]]
    assert values(saved(tmp_path, "a.tsv", "a\ty\n8.512\t1\n1.234\t2\n"))[0] == [[8.512], [1.234]]


def test_a_row_that_sums_up_is_no_sample(tmp_path):
    def table(*labels):
        rows = "".join(f"{label},{k},2.5\n" for k, label in enumerate(labels))
        return saved(tmp_path, "a.csv", "name,a,y\n" + rows + ",,\n# end\n")

    refusal(table("A", "B", "Grand Total"), "line 4", "'Grand Total'", ignore=1)
    refusal(table("A", "B", "mean"), "line 4", "'mean'", ignore=1)
    refusal(table("A", "Subtotal A", "B"), "line 3", "'Subtotal A'", ignore=1)
    assert (
        "line 3 is labelled as a total" in read_data(table("A", "Total", "B"), ignore=1).notes[-1]
    )
    assert len(values(table("A", "B", "Totally"), ignore=1)[1]) == 3


def test_all_that_is_left_out_is_told(tmp_path):
    text = "Survey\n,id,a,y\n0,u,1,2\n# 1,v,3,4\n,id,a,y\n2,w,5,6\n# 3,x,7,8\n"
    assert read_data(saved(tmp_path, "a.csv", text), ignore="id", target="a").notes == (
        "lines of text above the data are left out: 1",
        "column 1 has no name and is taken for row labels",
        "column 2 ('id') is left out, as --ignore asks",
        "the target is column 3 ('a')",
        "line 4 is a comment with the cells of a row, and is left out (and 1 more like it)",
        "line 5 repeats the names, and is left out",
    )
    counted = "n,a,y\n" + "".join(f"{k},5,7\n" for k in range(12))
    assert "counts the rows" in read_data(saved(tmp_path, "a.csv", counted)).notes[-1]


def test_an_archive_must_have_one_file(tmp_path):
    refusal(
        saved(tmp_path, "a.zip", zipped({"a.csv": CLEAN, "b.csv": CLEAN})), "2 files", "'b.csv'"
    )
    refusal(saved(tmp_path, "a.zip", zipped({"a.csv": CLEAN})[:-9]), "damaged")
