"""OPAL's second layer: GENCAN's iteration, fitted to an augmented Lagrangian.

A penalty makes gradient steps tiny, so a face is left by a Newton step on the wider face. A shift
of the Hessian, which follows the lengths of the steps, takes the place of the trust radius.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.linear.qcg import qcg
from opdsl.solvers.opal.lagrangian import AugmentedLagrangian, LagrangianPoint, NewtonSystem
from opdsl.solvers.opal.newton_search import Step, accepted, modelled
from opdsl.solvers.searches.armijo import LONGEST_STEP, no_descent

FIRST_SHIFT, _SMALLEST_SHIFT = 1e-6, 1e-20
_TELLING_SHIFT = 1e-4  # from here up, a shift shortens the steps of a scaled problem
_SHORT, _LONG = 0.1, 0.5  # shares of a Newton step that raise the shift, and that lower it
_ETA = 0.1  # a face is kept while it holds this share of the projected gradient
_ROUNDS = 4  # of solving again on a smaller face, within one step

# Steps of QCG: at most; with a factorisation; and while bounds and kinks cut the steps short.
_MAX_PRODUCTS, _REFINEMENTS, _BRIEF = 2000, 5, 10
# The shares of its residual that QCG leaves.
_PIECEWISE_FORCING, _LOOSEST_FORCING, TIGHT_FORCING, _FACTORISED_FORCING = 0.3, 0.1, 1e-3, 1e-4


@dataclass
class NewtonState:
    """What a step leaves for the next."""

    shift: float
    met_bound: bool = False
    decrement: float = math.inf  # twice the decrease that the step promised


def newton(L: AugmentedLagrangian, state: State) -> Iterator[State]:
    """Minimise L between its bounds. `state.newton` is a `NewtonState`."""
    own: NewtonState = state.newton
    first = 0.0
    while True:
        point, shift = L.own(state.point), own.shift
        with od.fuse():
            free = L.bounds.free(point.x).copy() if L.bounds else None
            p = L.scaled_gradient(point).copy()
            inner, whole = od.dot(masked(p, free), L.metric * p), od.dot(p, L.metric * p)
            size = od.norm(point.x)
        first = first or float(whole)
        if free is not None and (inner < _ETA**2 * whole or not own.met_bound):
            free = _wider_face(point)

        forcing, products = _effort(L, own, state.iteration, whole / first if first else 0.0)
        face = FaceNewton(point, own, size, forcing, products)
        step = modelled(point, face.direction(free))
        met_kink = L.is_quadratic and step is not None and not step.meets_bound
        new, share = _search(step, own, face)
        if new is None:
            new, share = _search(modelled(point, p), own, None)[0], 0.0
        if new is None:
            raise no_descent()

        if L.is_quadratic and not face.system.is_factorised:
            own.shift = _tight_shift(own.shift, share)
        elif share < _SHORT and not (share and met_kink):
            # The row behind a kink is in the next system. A larger shift would let it slip again.
            own.shift = min(4 * max(own.shift, 1e-10), LONGEST_STEP)
        elif share > _LONG:
            own.shift = max(own.shift / (3 if own.shift > shift else 10), _SMALLEST_SHIFT)
        state.move_to(new)
        del point, face, step  # or they would keep the last iterate's storage through the next
        yield state


def _wider_face(point: LagrangianPoint) -> Vector:
    """All variables but those that the gradient presses on a bound, and the fixed ones."""
    bounds, x, g = point.form.bounds, point.x, point.g
    either_way = od.where(g == 0, 1.0, -g)
    return (~(bounds.is_blocked(x, -g) & bounds.is_blocked(x, either_way))).copy()


def _effort(
    L: AugmentedLagrangian, own: NewtonState, iteration: int, left: float
) -> tuple[float, int]:
    """QCG's forcing term and its most products, where `left` is the share of the squared gradient
    that remains. On a piecewise quadratic, the next kink or bound would undo a more exact step."""
    if not L.is_quadratic:
        return min(_LOOSEST_FORCING, max(left**0.25, TIGHT_FORCING)), _MAX_PRODUCTS
    allowance = _BRIEF * (1 if own.shift >= _TELLING_SHIFT else 3 + iteration // 5)
    return _PIECEWISE_FORCING, min(_MAX_PRODUCTS, allowance)


def _tight_shift(shift: float, share: float) -> float:
    """Follows the accepted steps closely. Along the flat directions of a linear program, QCG would
    otherwise spend its products on a step that the first few bounds cut short."""
    if share >= _LONG:
        return max(shift / (2 if shift > _TELLING_SHIFT else 10), _SMALLEST_SHIFT)
    return min(max(shift * _LONG / max(share, _LONG / 10), _TELLING_SHIFT), LONGEST_STEP)


def _search(
    step: Step | None, own: NewtonState, face: "FaceNewton | None"
) -> tuple[LagrangianPoint | None, float]:
    """A lower point, if there is one, and the share of the direction that led there."""
    if step is None:
        return None, 0.0
    own.met_bound, own.decrement = step.meets_bound, -step.model.initial_slope
    if face and face.system.is_factorised and step.is_spoilt_by_bounds():
        if pinned := step.replaced_by(face.pinned):
            step, own.met_bound = pinned, False
        else:
            face = None  # its factors are no longer those of the direction
    return accepted(step, face.solve if face else None)


class FaceNewton:
    """Newton's equations on the `free` variables, at a point whose norm is `size`."""

    system = NewtonSystem(lambda v: v)
    free: Vector | None = None

    def __init__(
        self,
        point: LagrangianPoint,
        own: NewtonState,
        size: float,
        forcing: float,
        products: int = _MAX_PRODUCTS,
    ) -> None:
        self._point, self._L, self._own, self._forcing = point, point.form, own, forcing
        self._products = min(products, 10 * len(point.x))
        self._radius = (1e3 if self._L.is_quadratic else 100) * (1 + float(size))

    def direction(self, free: Vector | None) -> Vector:
        """Variables that it would push through their bound at once leave the face."""
        x = self._point.x
        for _ in range(_ROUNDS):
            if not self._enter_shifted(free):
                return od.zeros_like(x)
            d = self.solve(self._point.g)
            if free is None:
                break
            with od.fuse():
                blocked = (self._L.bounds.is_blocked(x, d) & (d != 0)).copy()
                d[:] = od.where(blocked, 0.0, d)
                count = od.sum(blocked) if self.system.is_factorised else 0
            if not count:
                break
            free = (free & ~blocked).copy()
        return d

    def pinned(self, d: Vector) -> Vector:
        """A feasible step: entries of d that cross a bound stop on it, and the rest make up."""
        point, fixed = self._point, od.zeros_like(d)
        for rounds_left in range(_ROUNDS, -1, -1):
            with od.fuse():
                clipped = self._L.bounds.projected_gradient(point.x, -d).copy()
                crossing = (clipped != d).copy()
                fixed[:] = od.where(crossing, clipped, fixed)
                count = od.sum(crossing)
            if not (count and rounds_left and self._enter((self.free & ~crossing).copy())):
                break
            d = (fixed + self.solve((point.g + self.system.H(fixed)).copy())).copy()
        return clipped

    def solve(self, g: Vector) -> Vector:
        """OPAL's third layer."""
        H, M, is_factorised = self.system
        return qcg(
            self._L,
            H,
            g,
            self.free,
            M=M,
            radius=self._radius,
            forcing=_FACTORISED_FORCING if is_factorised else self._forcing,
            is_face_changing=self._own.met_bound and not is_factorised,
            max_iter=_REFINEMENTS if is_factorised else self._products,
        )

    def _enter_shifted(self, free: Vector | None) -> bool:
        """Raises the shift, faster and faster, until the system is positive definite."""
        own, growth = self._own, 4.0
        while not self._enter(free):
            if own.shift > LONGEST_STEP:
                return False
            own.shift, growth = max(growth * own.shift, 1e-12), 2 * growth
        return True

    def _enter(self, free: Vector | None) -> bool:
        if system := self._L.newton_system(self._point, free, self._own.shift):
            self.system, self.free = system, free
        return system is not None
