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
from opdsl.solvers.interfaces.kkt import NAMES

_FORMATS = (".png", ".svg", ".pdf")
_DOTS_PER_INCH = 130
_FEW = 100  # iterations, each of which gets a dot
_LARGEST = 1e100  # Matplotlib's ticks overflow near the end of the floats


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
    """How far each iteration's objective is from that of the point returned, and its errors."""
    iterations, objectives, optimality = np.array([r[:3] for r in result.history], float).T
    with np.errstate(all="ignore"):
        distances = abs(objectives - result.objective)
    returned = len(distances) - 1 - int(np.nan_to_num(distances[::-1], nan=np.inf).argmin())
    columns = result.columns or {}
    errors = {name: columns[name] for name in NAMES if name in columns}

    figure = new_figure(rows=2)
    above, below = figure.axes
    count = f"{result.iterations:,} iteration{'s' * (result.iterations != 1)}"
    figure.suptitle(f"{result.method}: {result.status} after {count}")
    above.set_title(textwrap.fill(result.message, 100), fontsize="small", parse_math=False)
    _draw(above, iterations, {f"|objective - {result.objective:.10g}|": distances})
    _draw(below, iterations, errors or {"optimality": optimality})
    for axes, name in (above, "distance to the best"), (below, "error"):
        label = f"returned: iteration {returned}" if axes is above else None
        axes.axvline(returned, color="0.4", linestyle=":", label=label)
        axes.set_ylabel(name)
        axes.legend(fontsize="small")
    last = max(1, result.iterations)
    below.set(xlabel="iteration", xlim=(-0.03 * last, 1.03 * last))
    below.xaxis.get_major_locator().set_params(integer=True)
    return figure


def _draw(axes: Any, iterations: Any, curves: dict[str, Any]) -> None:
    """On a logarithmic scale, which leaves out zeros."""
    is_empty = True
    for name, curve in curves.items():
        values = np.array(curve, float)
        is_shown = (values > 1 / _LARGEST) & (values < _LARGEST)
        style = ".-" if len(values) < _FEW else "-"
        axes.plot(iterations, np.where(is_shown, values, np.nan), style, label=name)
        is_empty &= not is_shown.any()
    if is_empty:
        axes.text(0.5, 0.5, "zero or not finite", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    else:
        axes.set_yscale("log")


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
