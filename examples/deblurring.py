"""Total-variation deblurring, with the blur as an operator.

    python examples/deblurring.py [SIDE [PICTURE.png]]

The image is a vector, row after row. min |K x - b|^2 / 2 + weight * TV(x), for 0 <= x <= 1, where
the total variation is rounded off at its kink.
"""

import sys

import numpy as np

import opdsl as od
from opdsl import solvers

RADIUS, WEIGHT, ROUNDING = 2, 2e-3, 1e-2


def blur(side):
    """The mean over a square, with zero outside the image. It is its own adjoint."""
    column = od.vector(np.arange(side * side) % side)

    def mean(x):
        tall = x.copy()
        for k in range(side, (RADIUS + 1) * side, side):
            tall[k:] += x[:-k]
            tall[:-k] += x[k:]
        square = tall.copy()
        for k in range(1, RADIUS + 1):
            square[k:] += od.where(column[k:] >= k, tall[:-k], 0.0)
            square[:-k] += od.where(column[:-k] < side - k, tall[k:], 0.0)
        return square / (2 * RADIUS + 1) ** 2

    return od.operator(mean, mean, (side * side, side * side))


def deblurred(K, b, side):
    has_neighbour = od.vector(np.arange(side * side - side) % side < side - 1)

    def objective(x):
        down = x[side:] - x[:-side]
        across = od.where(has_neighbour, x[1 : 1 - side] - x[:-side], 0.0)
        variation = od.sum(od.sqrt(down**2 + across**2 + ROUNDING**2))
        return od.sum((K @ x - b) ** 2) / 2 + WEIGHT * variation

    return solvers.minimize(objective, b, lower=0, upper=1, method="lbfgs", tol=1e-4)


def scene(side):
    v, u = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    disc = np.hypot(u - 0.35, v - 0.4) < 0.22
    bars = (abs(u - 0.75) < 0.15) & (abs(v - 0.55) < 0.35) & (np.sin(40 * v) > 0)
    return (0.1 + 0.5 * disc + 0.8 * bars).ravel()


if __name__ == "__main__":
    side = int(sys.argv[1]) if sys.argv[1:] else 128
    truth, K = scene(side), blur(side)
    K.check_adjoint()
    b = (K @ od.vector(truth) + np.random.default_rng(0).normal(0, 0.01, side * side)).copy()
    result = deblurred(K, b, side)
    images = {"true": truth, "blurred": b.gather(), "restored": result.x.gather()}
    before, after = (np.std(images[name] - truth) for name in ("blurred", "restored"))
    od.print(
        f"{result.status} in {result.iterations} iterations: error {before:.3f} -> {after:.3f}"
    )
    if sys.argv[2:] and od.rank() == 0:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.3), layout="constrained")
        for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
            axes.imshow(image.reshape(side, side), cmap="gray", vmin=0, vmax=1)
            axes.set(title=name, xticks=[], yticks=[])
        figure.savefig(sys.argv[2])
