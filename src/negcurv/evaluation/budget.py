"""The limits on time, products and iterations, and the counts that they apply to."""

import math
from time import perf_counter

from negcurv.backend.space import Space
from negcurv.result import Halt, Status


class Budget:
    """Counts the products of a run, and ends it when they or the time run out."""

    def __init__(
        self,
        space: Space,
        max_time: float = math.inf,
        max_products: float = math.inf,
        maxiter: float | None = None,
        maxfun: float = math.inf,
    ):
        self._space, self.maxfun = space, maxfun
        self.maxiter = max(20_000, 20 * space.size) if maxiter is None else maxiter
        #: All products, and those of the curvature check among them.
        self.products = self.check_products = 0
        self.max_products = max_products
        self.timed = max_time < math.inf
        self.deadline = perf_counter() + max_time

    def check_time(self) -> None:
        """End the run, on every process, if the time is up on one."""
        if self.timed and self._space.past_deadline(self.deadline):
            raise Halt(Status.MAX_TIME)

    def allow(self, wanted: int) -> int:
        """Return how many of the `wanted` products may be made now: at least one."""
        self.check_time()
        left = self.max_products - self.products
        if left < 1:
            raise Halt(Status.MAX_PRODUCTS)
        return wanted if wanted <= left else int(left)

    def count_as_check(self, products: int) -> None:
        """Count so many of the products made as the curvature check's."""
        self.check_products += products

    def stop_timing(self) -> None:
        """Remove the limit on time, so that a run that has ended can complete its result."""
        self.timed = False
