"""f, g and products from JAX, in the best precision and compilation that leave f as it is."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from negcurv.backend.compiled import Array
from negcurv.interop import jax_rounding
from negcurv.interop.function import Function, OwnValue, Unsupported, check_value, first_line
from negcurv.interop.jax_arguments import DATA_TYPES, Arguments
from negcurv.interop.jax_precision import precision
from negcurv.interop.jax_staging import Staged, cheaper_afresh, take
from negcurv.interop.jax_variables import Pytree, refuse_tracers
from negcurv.interop.model import ModelProblem, make_problem
from negcurv.problems.problem import picklable

# What JAX raises for code that it cannot trace or differentiate.
_REFUSALS = (TypeError, IndexError, ValueError, NotImplementedError)
_CALLBACK = "JAX calls back on a thread where only jax_enable_x64 gives float64."
_NO_JIT = " without jax.jit"


class Precision(NamedTuple):
    """The type of the variables, and JAX's setting for all other values."""

    dtype: type
    x64: bool


_DOUBLE, _SINGLE = Precision(np.float64, True), Precision(np.float32, False)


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


@picklable
def jax_problem(fun: Callable[..., Any], x0: Any, args: tuple = ()) -> ModelProblem:
    """Return the problem for `from_jax`."""
    refuse_tracers([x0, args])
    try:
        return _of_pytree(fun, x0, args)
    except TypeError:
        # A named tuple of numbers is a pytree, but a function may do arithmetic on it as a vector.
        if hasattr(x0, "_fields") and all(map(np.isscalar, x0)):
            with suppress(TypeError, AttributeError):
                return _of_pytree(fun, list(x0), args)
        raise


def _of_pytree(fun: Any, x0: Any, args: tuple) -> ModelProblem:
    variables, x64 = Pytree(x0), bool(jax.config.jax_enable_x64)
    own = Precision(np.float32 if variables.is_narrow or not x64 else np.float64, x64)
    return make_problem(fun, "jax", _in_best_precision(PlainCall(fun, variables, own), args))


def _in_best_precision(source: PlainCall, args: tuple) -> "JaxFunction":
    # The user's call comes first, so that whatever it caches is made in their settings.
    own = source.call(source.variables.x0, args)
    kinds, reason = list(dict.fromkeys([_DOUBLE, source.precision, _SINGLE])), None
    while True:
        try:
            function = _first_that_runs(source, args, kinds.pop(0))
            if source.precision in kinds and (reason := function.why_another(own)):
                continue
            if gap := function.gap(*function.start, own):
                function.say(f"At x0, {gap}. Is fun deterministic?")
            elif reason:
                function.say(f"fun runs in float32, because {reason}")
            function.choose_method()
            return function
        except (TypeError, ValueError, RuntimeError) as error:
            if kinds and "Incorrect output dtype" in str(error):
                reason = _CALLBACK
                continue
            # Such as a convolution with float32 data, or a loop whose state begins as float32.
            mixed = any(name in str(error) for name in ("float32", "complex64"))
            if not (kinds and mixed and isinstance(error, TypeError)):
                raise


def _first_that_runs(source: PlainCall, args: tuple, kind: Precision) -> "JaxFunction":
    choices = [Arguments(args, types) for types in DATA_TYPES]
    for arguments in {tuple(choice.places): choice for choice in choices}.values():
        try:
            function = JaxFunction(source, arguments, kind, jit=True)
            if not arguments.alters_integers(function.traced):
                return function
        # A tracer in place of a number can lead to any error. One that is the user's comes again.
        except Exception as error:
            if not (arguments.places or isinstance(error, _REFUSALS)):
                raise
            reason = first_line(error)
    # With jit off inside too, lax.while_loop has a gradient. That slows every other loop.
    unrolled = "while_loop" in reason
    try:
        function = JaxFunction(source, choices[-1], kind, jit=False, unrolled=unrolled)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note("from_jax needs a function written with jax.numpy, not numpy or math.")
        raise
    function.say(f"fun runs without jax.jit, which is slower, because of {reason}")
    return function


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
        self._source, self.variables, self._jit = source, source.variables, jit
        self._unrolled, (self._dtype, self._x64) = unrolled, kind
        self.shown, self.notes = kind.dtype, []
        modes = ["forward over reverse", "reverse over reverse"]
        self.methods = modes + [mode + _NO_JIT for mode in modes if jit]
        # The first compilation and the latest, which the functions for all `args` share.
        self._known = [self, self]
        # What is compiled, which serves any data.
        self._compiled: dict[Any, Any] = {}
        # A pullback is a pytree of what it needs from x, so it passes through jit as data.
        self._backward = jax.jit(lambda *given: _pull_back(*given)) if jit else _pull_back
        self._bind(arguments)
        self.traced = self._compiled["_vjp"].traced if jit else None
        self.start = self.variables.x0, float(self.value(self.variables.x0))
        self.gradient(self.variables.x0)

    def with_args(self, args: tuple) -> "JaxFunction":
        refuse_tracers(args)
        for known in (*self._known, self):
            if arguments := known._arguments.replace(args):
                other = copy.copy(known)
                other._bind(arguments)
                return other
        self._known[1] = other = _in_best_precision(self._source, args)
        for note in other.notes:
            self.say(note)
        other._known, other.notes, other.warns = self._known, self.notes, True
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

    def why_another(self, own: OwnValue | None) -> str | None:
        """Say why this function, in double precision, is not the user's, if it is not."""
        remedy = "For float64, set jax_enable_x64 and give x0 in that type."
        if own and jax_rounding.draws_64_bits(self.traced):
            return f"jax.random draws other numbers in float64. {remedy}"
        if own and self._jit and not jax.config.jax_enable_x64:
            with self._settings():
                f, pullback = self._forward(self._device(self.variables.x0))
                backward = jax.make_jaxpr(self._backward)(pullback, f)
            if jax_rounding.may_lose_x64((self.traced, backward)):
                return _CALLBACK
        gap = self.gap(*self.start, own)
        return gap and f"at x0, {gap} in float64. {remedy}"

    def linearize(self, x: Array, method: str) -> Callable[[Array], Array]:
        if method not in self._halves:
            self._halves[method] = self._attempt(x, self._make_halves, method)
        prepare, apply = self._halves[method]
        linear = self._attempt(x, lambda: prepare(self._device(x)))
        return lambda v: take(self._attempt(x, apply, linear, v.astype(self._dtype, copy=False)))

    def _bind(self, arguments: Arguments) -> None:
        self._arguments, self._last = arguments, None
        self._halves: dict[str, tuple[Any, Any]] = {}
        with self._settings():
            self._data = arguments.data()
            self._forward = self._stage(self._vjp, self._jit)

    def _scalar(self, pieces: list[Any], data: Any) -> Any:
        f = self._source.fun(self.variables.build(pieces), *self._arguments.build(data))
        check_value(f, jax.Array, "a JAX array")
        if f.dtype == np.float32:
            self.shown = np.float32
        return f.reshape(())

    def _flat_gradient(self, x: Any, data: Any) -> Any:
        return jnp.concatenate(jax.grad(self._scalar)(self.variables.pieces(x), data))

    def _vjp(self, x: Any, *data: Any) -> Any:
        return jax.vjp(lambda pieces: self._scalar(pieces, data), self.variables.pieces(x))

    def _push(self, x: Any, *data: Any) -> Any:
        return jax.linearize(lambda x: self._flat_gradient(x, data), x)[1]

    def _pull(self, x: Any, *data: Any) -> Any:
        return jax.vjp(lambda x: self._flat_gradient(x, data), x)[1]

    def _make_halves(self, method: str) -> tuple[Any, Any]:
        """Return the work at x, and the function that makes a product from its result."""
        mode = self._push if method.startswith("forward") else self._pull
        prepare = self._stage(mode, jit := self._jit and not method.endswith(_NO_JIT))

        def stored(linear: Any, v: Any) -> Any:
            (image,) = jax.tree_util.tree_leaves(linear(v))
            # The factor makes sure of a new array, where H is 0 or the identity.
            return 1 * image.astype(self.shown)

        if not jit:
            return prepare, stored
        if method not in self._compiled:
            x, apply = self._device(self.variables.x0), jax.jit(stored)
            afresh = jax.jit(lambda given, v: stored(mode(*given), v))
            repeats = cheaper_afresh(apply, prepare(x), afresh, x, self._data)
            self._compiled[method] = repeats, afresh if repeats else apply
        repeats, apply = self._compiled[method]
        return (lambda x: (x, *self._data)) if repeats else prepare, apply

    def _stage(self, function: Callable[..., Any], jit: bool) -> Callable[[Any], Any]:
        """Return one of our methods as a function of x alone."""
        data = self._data
        if not jit:
            return lambda x: function(x, *data)
        x, name = self._device(self.variables.x0), function.__name__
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
        except _REFUSALS as error:
            reason = f"of {first_line(error)}"
        self.gradient(x)  # If this fails too, the fault is in the function and not in the method.
        raise Unsupported(reason)


def _pull_back(pullback: Any, f: Any) -> Any:
    return jnp.concatenate(pullback(jnp.ones_like(f))[0])
