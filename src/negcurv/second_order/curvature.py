"""Which model of H a candidate minimizer gets, and what the loop asks of it."""

from negcurv.directions.feasible import active_set
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.krylov.check import Verdict, Verified
from negcurv.methods import DENSE_FINDERS
from negcurv.options import Options, Stream, Streams
from negcurv.precondition.offer import Preconditioners
from negcurv.second_order.dense import DenseModel
from negcurv.second_order.faces import check_in_box
from negcurv.second_order.krylov import KrylovModel
from negcurv.second_order.model import HessianModel, either


class Curvature:
    """One measurement of H, which serves Newton's test and the curvature check.

    It leaves out the variables that a multiplier above `least_multiplier` keeps in place.

    Attributes
    ----------
    model : HessianModel
        H on the other variables.
    """

    def __init__(
        self,
        objective: Objective,
        hessian: Hessian,
        point: Point,
        options: Options,
        preconditioners: Preconditioners,
        streams: Streams,
        least_multiplier: float,
        stalled: bool,
    ):
        self._objective, self._hessian, self._preconditioners = objective, hessian, preconditioners
        self._options, self._tuning = options, options.tuning
        least = max(least_multiplier, self._tuning.multiplier_margin * point.gnorm)
        self._strongly_active = active = active_set(objective, point, least)
        space = objective.space
        free = space.size - (0 if active is None else int(space.total(int(active.sum()))))
        small = free <= self._dense_limit(stalled) and not space.distributed
        self.model: HessianModel
        if small or options.directions in DENSE_FINDERS:
            self.model = DenseModel(hessian, point, active, options)
        else:
            self.model = KrylovModel(
                hessian, point, active, options, preconditioners, streams[Stream.CHECK], stalled
            )

    def doubts_differences(self, point: Point) -> bool:
        """Say whether the differences of gradients look wrong for any variable."""
        model, space = self.model, self._objective.space
        if not self._hessian.differenced or not self._tuning.adapts_sizes:
            return False
        if model.error > max(self._hessian.noise, self._tuning.largest_product_error / 10):
            return True
        zero = model.zero_rows
        # Among many variables, those that f ignores are too common to be worth a search.
        if zero is not None and space.size > self._tuning.small_n and space.any(not zero.all()):
            zero = zero & (point.g != 0)
        # A user who gives gtol has fixed the units, and a tiny row is then as good as zero.
        doubted = either(zero, model.rounding_rows if self._options.unit_free else None)
        return doubted is not None and space.any(bool(doubted.any()))

    def check(self, point: Point, strict: bool) -> Verdict:
        """Return the verdict on the curvature at the point where H was measured."""
        active = self._strongly_active
        if active is not None and not self._objective.space.any(not active.all()):
            return Verified(0.0)
        return check_in_box(self._objective, point, self.model, active, strict)

    def newton_limit(self, must_converge: bool) -> int:
        """Return the CG iterations that Newton's test may take."""
        tuning, cost = self._tuning, self._preconditioners.cost
        limit = tuning.newton_iterations
        whole = min(2 * self._objective.space.size, tuning.small_n)
        return max(limit, int(cost), whole) if must_converge else limit

    def _dense_limit(self, stalled: bool) -> float:
        """Return the most variables for which all of H costs no more than CG would."""
        tuning, cost = self._tuning, self._preconditioners.cost
        if self._options.quick_check and not stalled:
            affordable = self._options.unit_free or cost > tuning.quick_products
            return tuning.quick_products if affordable else tuning.dense_products
        # The check takes about as many products as the run took steps. A stall justifies more.
        share = tuning.stalled_dense_share if stalled else 0.5
        return min(tuning.dense_products * (1 + stalled) + share * cost, tuning.small_n)
