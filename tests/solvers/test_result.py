"""A result as text, as HTML and as a picture."""

import dataclasses
import math

import numpy as np
import pytest
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.solvers.interfaces.result import Record


def solved():
    return solvers.solve(problems.Lasso(np.eye(2), [3.0, 1.0], nu=1))


def test_a_result_reads_well():
    result = dataclasses.replace(solved(), message="a < b")
    rows = dict(line.split(maxsplit=1) for line in repr(result).splitlines()[1:])
    assert (rows["status"], rows["objective"], rows["x"]) == ("optimal: a < b", "3", "[2, 0]")
    assert "a &lt; b" in result._repr_html_() and "[2, 0]" in result._repr_html_()


def test_the_plot_shows_the_history_in_a_notebook_or_a_file(tmp_path):
    result = solved()
    figure = result.plot()
    above, below = (axes.lines[0].get_ydata() for axes in figure.axes)
    assert (above[0], below[0]) == (5 - 3, result.history[0].optimality)
    assert [axes.get_yscale() for axes in figure.axes] == ["log", "log"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    result.plot(tmp_path / "run.PDF")
    assert (tmp_path / "run.PDF").read_bytes().startswith(b"%PDF")
    for path, cause in ("run.doc", r"\.png, "), ("no/run.png", "does not exist"):
        with pytest.raises(od.Error, match=cause):
            result.plot(tmp_path / path)


@pytest.mark.parametrize(
    "values", [[math.nan], [0.0], [1.0, 1e150, 1.7e308, math.inf], [5.0, -1e30, 0.0, 5e-324]]
)
def test_a_run_that_ended_badly_is_drawn_without_a_warning(values):
    history = [Record(k, value, abs(value), 0.0) for k, value in enumerate(values)]
    ending = {"objective": values[-1], "optimality": abs(values[-1]), "message": "row $a^$"}
    figure = dataclasses.replace(solved(), history=history, **ending).plot()
    figure._repr_png_()
    for axes in figure.axes:
        low, high = axes.get_ylim()
        assert not any(y < low or y > high for y in axes.lines[0].get_ydata())


def test_the_plot_has_the_three_errors_and_marks_the_iteration_returned():
    program = problems.QuadraticProgram([1, 2], A=[[1, 1], [1, -1]], row_lower=[1, -9], lower=0)
    below = solvers.solve(program, method="opal").plot().axes[1]
    assert [line.get_label() for line in below.lines[:3]] == ["primal error", "dual error", "gap"]
    history = [Record(k, value, 1.0, 0.0) for k, value in enumerate([9.0, 3.0, 4.0])]
    above = dataclasses.replace(solved(), history=history).plot().axes[0]
    assert list(above.lines[1].get_xdata()) == [1, 1]


def look_on_one_rank(path):
    result = solved()
    if od.rank() == 0:
        print(repr(result), result._repr_html_())
        result.plot(path)
    assert od.sum(result.x) == 2


@pytest.mark.long
def test_one_rank_may_look_and_draw_alone(tmp_path):
    done = run_function(look_on_one_rank, str(tmp_path / "run.svg"), ranks=2)
    assert done.stdout.count("2 entries on 2 ranks") == 2 and (tmp_path / "run.svg").exists()
