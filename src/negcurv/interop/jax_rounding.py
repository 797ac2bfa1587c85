"""What a traced function does that depends on the precision."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

# JAX keeps a call on the caller's thread only if it is small. We saw it leave from 5,000 entries.
_SMALL = 100
_PRODUCTS = "mul", "pow", "integer_pow", "square", "shift_left"


def draws_64_bits(traced: Any) -> bool:
    """Say whether it draws random numbers that the same key does not give in 32 bits."""
    draws = (step for step in _equations(traced) if step.primitive.name == "random_bits")
    return any(step.params.get("bit_width") == 64 for step in draws)


def calls_back(traced: Any) -> bool:
    """Say whether it calls Python as it runs."""
    return any("callback" in step.primitive.name for step in _equations(traced))


def multiplies_integers(traced: Any) -> bool:
    """Say whether it takes a product or a power whose result is an integer."""
    steps = (step for step in _equations(traced) if step.primitive.name in _PRODUCTS)
    return any(jnp.issubdtype(step.outvars[0].aval.dtype, jnp.integer) for step in steps)


def may_lose_x64(traced: Any) -> bool:
    """Say whether a callback with 64-bit results may run on another thread, which lacks x64."""
    results = [(step, out.aval) for step in _equations(traced) for out in step.outvars]
    called = [kind for step, kind in results if "callback" in step.primitive.name]
    wide = any(str(getattr(kind, "dtype", "")).endswith(("t64", "x128")) for kind in called)
    return wide and any(getattr(kind, "size", 0) > _SMALL for _, kind in results)


def perturbed(traced: Any, error: Any, phase: Any, *inputs: Any) -> Any:
    """Return its first result, with a relative `error` in the inputs and after each operation.

    Each `phase` gives other errors. A loop counts as one operation.
    """
    count = itertools.count(1)

    def blur(value: Any) -> Any:
        if not jnp.issubdtype(jax.dtypes.result_type(value), jnp.inexact):
            return value
        value = jnp.asarray(value)
        # Irregular enough, and much quicker to compile than random numbers.
        angles = phase * (next(count) + jnp.arange(value.size)) ** 1.5
        return value * (1 + error * jnp.sin(angles)).astype(value.dtype).reshape(value.shape)

    def run(closed: Any, given: Any) -> list[Any]:
        jaxpr = closed.jaxpr
        names = (*jaxpr.constvars, *jaxpr.invars)
        known = dict(zip(names, map(blur, (*closed.consts, *given)), strict=True))

        def read(atoms: Any) -> list[Any]:
            return [atom.val if hasattr(atom, "val") else known[atom] for atom in atoms]

        for step in jaxpr.eqns:
            if step.primitive.name in ("jit", "pjit"):
                results = run(step.params["jaxpr"], read(step.invars))
            else:
                results = list(map(blur, _apply(step, read(step.invars))))
            known.update(zip(step.outvars, results, strict=True))
        return read(jaxpr.outvars)

    return run(traced, inputs)[0]


def _apply(step: Any, operands: list[Any]) -> Any:
    bound = step.primitive.get_bind_params(step.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # By JAX's version.
    results = step.primitive.bind(*functions, *operands, **parameters)
    return results if step.primitive.multiple_results else [results]


def _equations(holder: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr or a tuple of them, and of those inside."""
    for item in holder if isinstance(holder, tuple) else [holder]:
        for step in getattr(item, "eqns", ()):
            yield step
            yield from _equations(tuple(step.params.values()))
        if isinstance(item, tuple):
            yield from _equations(item)
