"""f, g and products from a function written with JAX."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from negcurv.backend.compiled import Array
from negcurv.interop import jax_rounding
from negcurv.interop.function import Function, OwnValue
from negcurv.interop.jax_arguments import Arguments
from negcurv.interop.jax_precision import precision
from negcurv.interop.jax_staging import Staged, cheaper_afresh, take
from negcurv.interop.jax_variables import Pytree, refuse_tracers
from negcurv.interop.model import check_value
from negcurv.interop.products import Method, Unsupported, first_line

#: What JAX raises for code that it cannot trace or differentiate.
REFUSALS = (TypeError, IndexError, ValueError, NotImplementedError)


class Precision(NamedTuple):
    """The type of the variables, and JAX's setting for all other values."""

    dtype: type
    x64: bool


class PlainCall(NamedTuple):
    """The user's function, and the precision in which they would call it."""

    fun: Any
    variables: Pytree
    precision: Precision

    def call(self, x: Array, args: tuple) -> OwnValue | None:
        """Call it plainly, with no trace."""
        (dtype, x64), f = self.precision, None
        try:
            with precision(x64), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Explicitly requested dtype")
                pieces = map(jnp.asarray, self.variables.pieces(x.astype(dtype)))
                f = self.fun(self.variables.build(list(pieces)), *args)
            f = np.asarray(f)
            return OwnValue(float(f.item()), float(max(np.finfo(dtype).eps, np.finfo(f.dtype).eps)))
        except Exception:
            refuse_tracers(f)
            return None  # If our own call fails too, that error reaches the user.


class JaxFunction(Function):
    """The user's function of the flat vector. It is tried at the start at once.

    Attributes
    ----------
    traced : ClosedJaxpr or None
        Its first result is f. It is None without `jit`.
    """

    # The last point that `value` saw, with what the gradient needs from there.
    _last: tuple[Array, Any] | None

    def __init__(
        self,
        source: PlainCall,
        arguments: Arguments,
        kind: Precision,
        jit: bool,
        unrolled: bool = False,
    ):
        self._source, self._variables, self._jit = source, source.variables, jit
        self._unrolled, (self._dtype, self._x64) = unrolled, kind
        self.shown = kind.dtype
        # What is compiled, which serves any data.
        self._compiled: dict[Any, Any] = {}
        # A pullback is a pytree of what it needs from x, so it passes through jit as data.
        self._backward = jax.jit(lambda *given: _pull_back(*given)) if jit else _pull_back
        self._bind(arguments)
        self.traced = self._compiled["_vjp"].traced if jit else None
        self.start = self._variables.x0, float(self.value(self._variables.x0))
        self.gradient(self._variables.x0)

    def with_args(self, args: tuple) -> "JaxFunction | None":
        """Return the function for other `args`, or None if what is compiled cannot take them."""
        if (arguments := self._arguments.replace(args)) is None:
            return None
        other = copy.copy(self)
        other._bind(arguments)
        return other

    def value(self, x: Array) -> Any:
        self._last = None
        with self._settings():
            f, pullback = self._forward(self._device(x))
            refuse_tracers(f)
            value = np.float32(f) if self.shown is np.float32 else float(f)
        self._last = x.copy(), (pullback, f)
        return value

    def gradient(self, x: Array) -> Array:
        """Return g, without computing f again if `value` has just done so."""
        last, self._last = self._last, None
        with self._settings():
            if last is not None and np.array_equal(last[0], x):
                pullback, f = last[1]
            else:
                f, pullback = self._forward(self._device(x))
                # A second computation that waits on a callback can use up JAX's threads.
                jax.block_until_ready(f)
            return np.array(self._backward(pullback, f), dtype=self.shown)

    def own_value(self, x: Array) -> OwnValue | None:
        return self._source.call(x, self._arguments.given)

    def perturbed_values(self, x: Array, error: float) -> list[float]:
        # A callback must not see a perturbed point, which may lie outside the bounds.
        if self.traced is None or jax_rounding.calls_back(self.traced):
            return []
        run = jax.jit(functools.partial(jax_rounding.perturbed, self.traced))
        run = self._compiled.setdefault("perturbed", run)
        try:
            with self._settings():
                return [float(run(error, i + 1.0, self._device(x), *self._data)) for i in range(3)]
        except Exception:
            return []  # It reads jaxprs, whose form JAX may change.

    def may_lose_x64(self) -> bool:
        """Say whether f or g has a callback that would now and then run without x64."""
        if self.traced is None:
            return False
        with self._settings():
            f, pullback = self._forward(self._device(self._variables.x0))
            backward = jax.make_jaxpr(self._backward)(pullback, f)
        return jax_rounding.may_lose_x64((self.traced, backward))

    def methods(self) -> list[Method]:
        """Return the ways to make products, best first."""
        modes = {"forward over reverse": self._push, "reverse over reverse": self._pull}
        return [
            Method(name + (" without jax.jit" if jit != self._jit else ""), self._method(mode, jit))
            for jit in ((True, False) if self._jit else (False,))
            for name, mode in modes.items()
        ]

    def _bind(self, arguments: Arguments) -> None:
        self._arguments, self._last = arguments, None
        with self._settings():
            self._data = arguments.data()
            self._forward = self._stage(self._vjp, self._jit)

    def _scalar(self, pieces: list[Any], data: Any) -> Any:
        f = self._source.fun(self._variables.build(pieces), *self._arguments.build(data))
        check_value(f, jax.Array, "a JAX array")
        if f.dtype == np.float32:
            self.shown = np.float32
        return f.reshape(())

    def _flat_gradient(self, x: Any, data: Any) -> Any:
        return jnp.concatenate(jax.grad(self._scalar)(self._variables.pieces(x), data))

    def _vjp(self, x: Any, *data: Any) -> Any:
        return jax.vjp(lambda pieces: self._scalar(pieces, data), self._variables.pieces(x))

    def _push(self, x: Any, *data: Any) -> Any:
        return jax.linearize(lambda x: self._flat_gradient(x, data), x)[1]

    def _pull(self, x: Any, *data: Any) -> Any:
        return jax.vjp(lambda x: self._flat_gradient(x, data), x)[1]

    def _method(self, mode: Callable[..., Any], jit: bool) -> Callable[[Array], Any]:
        def stored(linear: Any, v: Any) -> Any:
            (image,) = jax.tree_util.tree_leaves(linear(v))
            # The factor makes sure of a new array, where H is 0 or the identity.
            return 1 * image.astype(self.shown)

        @functools.cache
        def halves() -> tuple[Any, Any]:
            prepare, key = self._stage(mode, jit), (mode.__name__, "product")
            if not jit:
                return prepare, stored
            if key not in self._compiled:
                x, apply = self._device(self._variables.x0), jax.jit(stored)
                afresh = jax.jit(lambda given, v: stored(mode(*given), v))
                repeats = cheaper_afresh(apply, prepare(x), afresh, x, self._data)
                self._compiled[key] = repeats, afresh if repeats else apply
            repeats, apply = self._compiled[key]
            return (lambda x: (x, *self._data)) if repeats else prepare, apply

        def linearize(x: Array) -> Callable[[Array], Array]:
            prepare, apply = self._attempt(x, halves)
            linear = self._attempt(x, lambda: prepare(self._device(x)))

            def product(v: Array) -> Array:
                return take(self._attempt(x, apply, linear, v.astype(self._dtype, copy=False)))

            return product

        return linearize

    def _stage(self, function: Callable[..., Any], jit: bool) -> Callable[[Any], Any]:
        """Return one of our methods as a function of x alone."""
        data = self._data
        if not jit:
            return lambda x: function(x, *data)
        x, name = self._device(self._variables.x0), function.__name__
        if name not in self._compiled:
            self._compiled[name] = Staged(function, x, *data)
        return self._compiled[name].bind(x, *data)

    def _device(self, x: Array) -> Any:
        # A copy, because JAX would share the memory, which the solver uses again.
        return jax.device_put(x.astype(self._dtype))

    @contextmanager
    def _settings(self) -> Iterator[None]:
        """Change JAX's settings for this thread."""
        with precision(self._x64), jax.disable_jit() if self._unrolled else nullcontext():
            yield

    def _attempt(self, x: Array, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return what `function` does, or raise Unsupported if JAX refuses it at `x`."""
        try:
            with self._settings():
                return function(*arguments)
        except REFUSALS as error:
            reason = f"of {first_line(error)}"
        self.gradient(x)  # If this fails too, the fault is in the function and not in the method.
        raise Unsupported(reason)


def _pull_back(pullback: Any, f: Any) -> Any:
    return jnp.concatenate(pullback(jnp.ones_like(f))[0])
