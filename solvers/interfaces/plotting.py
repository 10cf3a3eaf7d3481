"""The picture of a run, and what every picture needs. Nothing here is collective."""

import functools
import importlib.util
import io
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.files.atomic_write import streaming
from opdsl.internal import InputError, OperandError, UnsupportedError

_FORMATS = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 130
_FEW = 100  # iterations, each of which gets a dot
_LARGEST = 1e200  # Matplotlib's ticks overflow near the end of the floats


def check_can_draw(path: str | os.PathLike[str] | None) -> None:
    if not isinstance(path, str | os.PathLike | None):
        raise OperandError(f"a plot is saved under a file's name, not a {type(path).__name__}")
    if path is not None and Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: the name must end in one of {', '.join(_FORMATS)}")
    if importlib.util.find_spec("matplotlib") is None:
        raise UnsupportedError("drawing needs Matplotlib: pip install matplotlib")


def new_figure(rows: int) -> Any:
    figure = _figure_class()(figsize=(7.5, 4.8), layout="constrained")
    for axes in figure.subplots(rows, sharex=True, squeeze=False)[:, 0]:
        axes.grid(alpha=0.3)
    return figure


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    image = _rendered(figure, Path(path).suffix.lower()[1:])
    with streaming(Path(path)) as file:
        file.write(image)


def convergence(result: Any) -> Any:
    """The objective and the optimality of each iteration, with a ring for the point returned."""
    records = np.array([record[:3] for record in result.history], float).reshape(-1, 3)
    iterations, objectives, optimality = np.where(abs(records) < _LARGEST, records, np.nan).T
    figure = new_figure(rows=2)
    above, below = figure.axes
    count = f"{result.iterations:,} iteration{'s' * (result.iterations != 1)}"
    figure.suptitle(f"{result.method}: {result.status} after {count}")
    above.set_title(textwrap.fill(result.message, 100), fontsize="small", parse_math=False)
    for axes, name, values in (above, "objective", objectives), (below, "optimality", optimality):
        axes.plot(iterations, values, ".-" if len(values) < _FEW else "-")
        axes.set_ylabel(name)
        if abs(returned := getattr(result, name)) < _LARGEST:
            values = np.append(values, returned)
            ring = {"marker": "o", "fillstyle": "none", "color": "C1", "linestyle": "none"}
            label = f"returned: {returned:.{7 if axes is above else 2}g}"
            axes.plot(result.iterations, returned, **ring, label=label)
            axes.legend(fontsize="small")
        _scale(axes, values[np.isfinite(values)], is_objective=axes is above)
    last = max(1, result.iterations)
    below.set(xlabel="iteration", xlim=(-0.03 * last, 1.03 * last))
    below.xaxis.get_major_locator().set_params(integer=True)
    return figure


def _scale(axes: Any, values: Any, is_objective: bool) -> None:
    """Logarithmic if the sizes differ widely, with a linear stretch if the values reach 0."""
    sizes = abs(values[values != 0])
    if not len(sizes):
        if not len(values):
            axes.text(0.5, 0.5, "no finite value", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        return
    least = min(sizes[0], sizes[-1]) if is_objective else sizes.min()  # it may pass by 0
    if sizes.max() < (1e3 if is_objective else 10) * least:
        axes.ticklabel_format(axis="y", useOffset=False)
    elif (values > 0).all():
        axes.set_yscale("log")
    else:
        threshold = 10.0 ** np.floor(np.log10(max(least, sizes.max() / 1e100, 1 / _LARGEST)))
        decades = np.log10(sizes.max() / threshold)
        axes.set_yscale("symlog", linthresh=threshold, linscale=max(1, decades / 6))
        axes.yaxis.get_major_locator().set_params(numticks=7)
        axes.autoscale_view()


@functools.cache
def _figure_class() -> type:
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Shows in a notebook that has not loaded pyplot."""

        def _repr_png_(self) -> bytes:
            return _rendered(self, "png", 100)

    return NotebookFigure


def _rendered(figure: Any, kind: str, dots_per_inch: int = _DOTS_PER_INCH) -> bytes:
    figure.savefig(image := io.BytesIO(), format=kind, dpi=dots_per_inch)
    return image.getvalue()
