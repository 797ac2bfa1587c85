"""One run of ``negcurv solve``: its progress, and its best point if it is interrupted."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# Besides Ctrl-C: a closed terminal, and what batch systems send when a job's time is nearly up.
_ENDINGS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGBREAK")


class RunSoFar:
    """What is known of a run while it goes on: its latest figures, and its best iterate."""

    def __init__(self, keep_best: bool) -> None:
        self.start: Any = None
        self.interrupted = False
        self._keep_best = keep_best
        self.compiling = False
        self._solving = False
        self._latest: dict[str, Any] = {}
        self._best: dict[str, Any] = {}

    def note_compiling(self, compiling: bool) -> None:
        """Take note that numba starts or stops compiling."""
        self.compiling = compiling

    def observe(self, intermediate_result: Mapping[str, Any]) -> None:
        """Take note of an iterate. This is the solver's callback."""
        latest = dict(intermediate_result, jac=None)
        x = latest.pop("x")
        # The nonmonotone methods let f rise.
        if not self._best or latest["fun"] <= self._best["fun"]:
            kept = x if self._keep_best else None
            self._best = {"x": kept, "fun": latest["fun"], "gnorm": latest["gnorm"]}
        self._latest = latest
        if self.interrupted:  # the first one was raised where Python ignores exceptions
            raise KeyboardInterrupt

    @property
    def has_iterate(self) -> bool:
        """Whether the run has taken a step."""
        return bool(self._best)

    def describe(self) -> str:
        """Return the live line."""
        if self.compiling:
            return "compiling, which takes long only the first time"
        if not self._latest:
            return "loading" if self.start is None else "first iteration"
        line = "iteration {nit}   f = {fun:.8g}   ‖g‖ = {gnorm:.2e}   {nhev} products"
        return line.format_map(self._latest)

    def partial_result(self, status: int) -> dict[str, Any]:
        """Return the result of an interrupted run."""
        message = "Interrupted. The figures are those of the best iterate so far."
        ending = {"success": False, "status": status, "message": message}
        return {**self._latest, "x": self.start, **self._best, **ending}

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Keep the signals that would end the process from doing so, until x has been saved."""

        def interrupt(number: int, _frame: object) -> None:
            # A closing terminal sends SIGHUP twice, and the second must not cut the first short.
            repeated, self.interrupted = self.interrupted and number != signal.SIGINT, True
            if self._solving and not repeated:
                raise KeyboardInterrupt

        in_charge = threading.current_thread() is threading.main_thread()
        numbers = [getattr(signal, name) for name in _ENDINGS if hasattr(signal, name)]
        previous = {
            number: signal.signal(number, interrupt)
            for number in numbers
            if in_charge and _would_end_the_process(number)
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """End the block quietly on Ctrl-C, or on one of the signals that are being caught."""
        try:
            self._solving = True
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except Exception:
            # Raised inside numba or ctypes, KeyboardInterrupt can come out as another error.
            if not self.interrupted:
                raise
        finally:
            self._solving = False


def _would_end_the_process(number: int) -> bool:
    """Tell that `number` is neither ignored, as under nohup, nor put to a use of the model's."""
    handler = signal.getsignal(number)
    asks_to_stop = number in (signal.SIGINT, signal.SIGTERM)
    return handler == signal.SIG_DFL or (asks_to_stop and callable(handler))
