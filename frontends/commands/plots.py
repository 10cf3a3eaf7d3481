"""Pictures of a run, drawn by rank 0 with Matplotlib. All ranks call these."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.language.selection import Selection, kth_smallest
from opdsl.solvers import Result
from opdsl.solvers.interfaces import plotting

_MAX_CURVES, _MAX_LABELS = 300, 10
_MAX_POINTS = 800  # of a grid, along each axis


def draw_convergence(result: Result, path: str) -> None:
    with result.x.layout.comm.together():
        result.plot(path)


def draw_path(
    nus: Sequence[float], xs: Sequence[Vector], names: Sequence[str] | None, base: int, path: str
) -> None:
    """The largest coefficients against nu. Features without names are numbered from `base`."""
    size = functools.reduce(od.maximum, map(abs, xs)).copy()
    shown = Selection((size > 0) & (-size <= kth_smallest(-size, min(_MAX_CURVES, len(size)))))
    curves = np.array([shown.take(x) for x in xs]).T
    with size.layout.comm.together():
        if size.layout.comm.rank == 0:
            with _axes(path) as axes:
                lines, labels = [], []  # set afterwards, or a name with _ in front is dropped
                for place, k in enumerate(np.argsort(-abs(curves).max(axis=1))):
                    index = int(shown.indices[k])
                    label = names[index] if names else f"feature {index + base}"
                    if place < _MAX_LABELS:
                        lines += axes.plot(nus, curves[k])
                        labels.append(_printable(label).replace("$", r"\$"))
                    else:
                        axes.plot(nus, curves[k], color="0.75", linewidth=0.6, zorder=1)
                axes.set(xlabel="nu", ylabel="coefficient", title="Regularisation path")
                if min(nus) > 0:
                    axes.set_xscale("log")
                axes.invert_xaxis()
                if len(curves):
                    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
                    legend = axes.legend(lines, ["-"] * len(lines), **beside)
                    for text, label in zip(legend.get_texts(), labels, strict=True):
                        text.set_text(label)


def draw_pressure(x: Vector, nx: int, eccentricity: float, path: str) -> None:
    """The solution of `journal_bearing`, with the part where it is zero left blank."""
    ny = len(x) // nx
    across, along = (-(-count // _MAX_POINTS) for count in (nx, ny))
    j, i = np.divmod(x.layout.indices(), nx)
    shown = Selection(od.from_local((i % across == 0) & (j % along == 0), layout=x.layout))
    pressure = shown.take(x).reshape(-(-ny // along), -1)
    with x.layout.comm.together():
        if x.layout.comm.rank == 0:
            with _axes(path) as axes:
                pressure = np.where(pressure > 0, pressure, np.nan)
                box = 0, 360, 0, 1
                image = axes.imshow(pressure, origin="lower", extent=box, aspect="auto", vmin=0)
                axes.figure.colorbar(image, label="pressure")
                axes.set(xlabel="angle in degrees", ylabel="share of the length")
                axes.set_title(f"Journal bearing, eccentricity {eccentricity:g}, {nx} x {ny}")
                axes.set_xticks(range(0, 361, 90))


@contextlib.contextmanager
def _axes(path: str) -> Iterator[Any]:
    figure = plotting.new_figure(rows=1)
    yield figure.axes[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*missing from")
        plotting.save(figure, path)
    lacking = [warning for warning in caught if "missing from" in str(warning.message)]
    if lacking:
        print(f"note: the font lacks letters of some names in {path}", file=sys.stderr)
    for warning in caught:
        if warning not in lacking:
            warnings.warn(warning.message, stacklevel=1)


def _printable(name: str) -> str:
    """XML has no place for control characters."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in name)
