"""The problem for a JAX function: the best precision and compilation that leave it as it is."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from negcurv.interop.function import OwnValue, describe_gap
from negcurv.interop.jax_arguments import DATA_TYPES, Arguments
from negcurv.interop.jax_function import REFUSALS, JaxFunction, PlainCall, Precision
from negcurv.interop.jax_rounding import draws_64_bits
from negcurv.interop.jax_variables import Pytree, refuse_tracers
from negcurv.interop.model import ModelProblem, ShapedModel, make_problem
from negcurv.interop.products import AutodiffProducts, Notes, first_line
from negcurv.problems.problem import picklable

_DOUBLE, _SINGLE = Precision(np.float64, True), Precision(np.float32, False)
_CALLBACK = "JAX calls back on a thread where only jax_enable_x64 gives float64."


@picklable
def jax_problem(fun: Callable[..., Any], x0: Any, args: tuple = ()) -> ModelProblem:
    """Return the problem for `from_jax`."""
    refuse_tracers([x0, args])
    try:
        return _of_pytree(fun, x0, args)
    except TypeError:
        # A named tuple of numbers is a pytree, but a function may do arithmetic on it as a vector.
        if hasattr(x0, "_fields") and all(map(np.isscalar, x0)):
            with contextlib.suppress(TypeError, AttributeError):
                return _of_pytree(fun, list(x0), args)
        raise


def _of_pytree(fun: Any, x0: Any, args: tuple) -> ModelProblem:
    notes = Notes()
    variables, x64 = Pytree(x0, notes), bool(jax.config.jax_enable_x64)
    own = Precision(np.float32 if variables.is_narrow or not x64 else np.float64, x64)
    return _in_best_precision(PlainCall(fun, variables, own), args, notes.close())


def _in_best_precision(source: PlainCall, args: tuple, said: tuple[str, ...]) -> ModelProblem:
    # The user's call comes first, so that whatever it caches is made in their settings.
    own = source.call(source.variables.x0, args)
    kinds, reason = list(dict.fromkeys([_DOUBLE, source.precision, _SINGLE])), None
    while True:
        kind, notes = kinds.pop(0), Notes(*said)
        try:
            function = _first_that_runs(source, args, kind, notes)
            if source.precision in kinds and (reason := _why_another(function, own)):
                continue
            if function.differs(*function.start, own):
                notes.say(f"At x0, {describe_gap(function.start[1], own)}. Is fun deterministic?")
            elif reason:
                notes.say(f"fun runs in float32, because {reason}")
            products = AutodiffProducts(function, function.methods(), notes)
            return make_problem(source.fun, "jax", _Rebinder(source, products).first)
        except (TypeError, ValueError, RuntimeError) as error:
            if kinds and "Incorrect output dtype" in str(error):
                reason = _CALLBACK
                continue
            # Such as a convolution with float32 data, or a loop whose state begins as float32.
            mixed = any(name in str(error) for name in ("float32", "complex64"))
            if not (kinds and mixed and isinstance(error, TypeError)):
                raise


def _why_another(function: JaxFunction, own: OwnValue | None) -> str | None:
    """Say why `function`, in double precision, is not the one that the user calls, if it is not."""
    remedy = "For float64, set jax_enable_x64 and give x0 in that type."
    if own is not None and draws_64_bits(function.traced):
        return f"jax.random draws other numbers in float64. {remedy}"
    if own is not None and not jax.config.jax_enable_x64 and function.may_lose_x64():
        return _CALLBACK
    if function.differs(*function.start, own):
        return f"at x0, {describe_gap(function.start[1], own)} in float64. {remedy}"
    return None


def _first_that_runs(source: PlainCall, args: tuple, kind: Precision, notes: Notes) -> JaxFunction:
    choices = [Arguments(args, types) for types in DATA_TYPES]
    for arguments in {tuple(choice.places): choice for choice in choices}.values():
        try:
            function = JaxFunction(source, arguments, kind, jit=True)
            if not arguments.alters_integers(function.traced):
                return function
        # A tracer in place of a number can lead to any error. One that is the user's comes again.
        except Exception as error:
            if not (arguments.places or isinstance(error, REFUSALS)):
                raise
            reason = first_line(error)
    # With jit off inside too, lax.while_loop has a gradient. That slows every other loop.
    unrolled = "while_loop" in reason
    try:
        function = JaxFunction(source, choices[-1], kind, jit=False, unrolled=unrolled)
    except jax.errors.TracerArrayConversionError as error:
        error.add_note("from_jax needs a function written with jax.numpy, not numpy or math.")
        raise
    notes.say(f"fun runs without jax.jit, which is slower, because of {reason}")
    return function


class _Rebinder:
    """Makes the models for other `args`, from the first compilation or the latest if one fits."""

    def __init__(self, source: PlainCall, products: AutodiffProducts):
        self._source = source
        self.first = self._latest = self._model(products)

    def __call__(self, args: tuple) -> ShapedModel:
        refuse_tracers(args)
        for model in (self.first, self._latest):
            known: Any = model.function
            if function := known.with_args(args):
                return self._model(model.products.like(function, function.methods()))
        problem = _in_best_precision(self._source, args, ())
        for note in problem.notes:
            self.first.products.notes.say(note)
        self._latest = problem.model
        return problem.model

    def _model(self, products: AutodiffProducts) -> ShapedModel:
        return ShapedModel(self._source.variables, products, self)
