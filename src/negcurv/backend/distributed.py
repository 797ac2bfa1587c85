"""Variables split over the ranks of an MPI communicator."""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.options import Options

#: Seconds that a rank with an exception waits for the others before it warns.
WARN_AFTER = 10.0
# The keywords behind those fields of Options that have another name.
_KEYWORDS = {
    "tuning": "preset",
    "unit_free": "gtol",
    "quick_check": "check_curvature",
    "difference_step": "eps",
    "relative_difference_step": "finite_diff_rel_step",
}


class SplitSpace(Space):
    """A slice of the variables on each rank.

    A rank whose callback raises, or whose time is up, keeps in step with the others until the next
    reduction. That carries the news in two extra numbers, and every rank acts on it together.
    """

    distributed = True

    def __init__(self, n: int, comm: Any):
        self.comm, self.rank = _private_copy(comm), comm.Get_rank()
        sizes = self.comm.allgather(n)
        self.n, self.size, self.max_local_size = n, sum(sizes), max(sizes)
        self.offset = sum(sizes[: self.rank])
        self.is_root_rank = self.rank == 0
        self._fault: BaseException | None = None
        self._deadline: float | None = None
        self._late = False

    def reconcile(self, options: Options, functions: Any, callback: Any) -> tuple[Options, Any]:
        """Return options and a callback with which every rank takes the same branches.

        The tightest budget holds for all, and a callback need not be given on every rank.
        """
        fixed = options._asdict()
        limited = "maxiter", "maxfun", "max_time", "max_products"
        budgets = {name: fixed.pop(name) for name in limited}
        del fixed["threads"], fixed["seed"], fixed["shapes"]
        for name in ("hess_sparsity", "difference_step", "relative_difference_step"):
            fixed[name] = fixed[name] is not None
        if not isinstance(options.preconditioner, str | None):
            given = options.preconditioner
            fixed["preconditioner"] = callable(given) and not hasattr(given, "matvec")
        for name in ("jac", "hess", "hessp"):
            value = getattr(functions, name)
            fixed[name] = "a function" if callable(value) else value

        everyone = self.comm.allgather((fixed, budgets, callback is not None))
        for name, value in fixed.items():
            if any(theirs[name] != value for theirs, _, _ in everyone):
                keyword = _KEYWORDS.get(name, name)
                raise ValueError(f"{keyword} differs between ranks")
        for name in budgets:
            limits = [theirs[name] for _, theirs, _ in everyone if theirs[name] is not None]
            budgets[name] = min(limits, default=None)
        if callback is None and any(listens for _, _, listens in everyone):
            callback = _ignore
        # Ranks usually fill the cores already.
        return options._replace(**budgets, threads=options.threads or 1), callback

    def reduce(self, sums: Array) -> None:
        sent, received = np.empty((2, sums.size + 2))
        sent[:-2], sent[-1] = sums, self._fault is not None
        sent[-2] = self._deadline is not None and perf_counter() >= self._deadline
        if self._fault is None:
            self.comm.Allreduce(sent, received)
        else:
            # The others never come if they wait for this rank inside the callback that it left.
            alarm = threading.Timer(WARN_AFTER, self._warn_of_wait)
            alarm.start()
            try:
                self.comm.Allreduce(sent, received)
            finally:
                alarm.cancel()
        if received[-1]:
            raise_together(self.comm, self._fault)
        sums[:], self._late = received[:-2], bool(received[-2])

    def past_deadline(self, deadline: float) -> bool:
        if self._deadline is None:
            self._deadline = deadline
            self.total(0.0)
        return self._late

    def total(self, value: float) -> float:
        sums = np.array([value], dtype=float)
        self.reduce(sums)
        return float(sums[0])

    def largest(self, value: float) -> float:
        values = np.zeros(self.comm.Get_size())
        values[self.rank] = value
        self.reduce(values)
        return float(values.max())

    def broadcast(self, value: float) -> float:
        # The first rank's value, unless another rank saw something that is not finite.
        return self.total(value if self.rank == 0 or not math.isfinite(value) else 0.0)

    def guard(self, function: Callable[..., Any], failed: Callable[[], Any]) -> Callable[..., Any]:
        def guarded(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except (Exception, KeyboardInterrupt, SystemExit) as fault:
                if self._fault is None:
                    self._fault = fault
                return failed()

        return guarded

    def _warn_of_wait(self) -> None:
        warnings.warn(
            f"rank {self.rank} raised {self._fault!r} and is waiting to tell the other ranks. If"
            " they are waiting for it inside the same callback, the job will not end",
            RuntimeWarning,
            stacklevel=1,
        )


def raise_together(comm: Any, fault: BaseException | None) -> None:
    """Raise `fault` where it happened and a RuntimeError on the other ranks, if any has one."""
    reports = comm.allgather(None if fault is None else f"{type(fault).__name__}: {fault}")
    if fault is not None:
        raise fault
    for rank, report in enumerate(reports):
        if report is not None:
            raise RuntimeError(f"rank {rank} raised {report}")


def _private_copy(comm: Any) -> Any:
    """Return a duplicate of `comm`, so that our calls never pair with a callback's own.

    MPI has few communicators to give, so it is made once and lives as long as `comm`.
    """
    key = _attribute_key()
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, comm.Dup())
    return comm.Get_attr(key)


@functools.cache
def _attribute_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, copy: copy.Free())


def _ignore(x: Array) -> None:
    pass
