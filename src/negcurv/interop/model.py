"""The problem that `from_jax` and `from_torch` return."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.linearized import as_point
from negcurv.interop.args import as_args
from negcurv.interop.function import Function, Linearization, is_finite
from negcurv.problems.problem import CheckedModel, CheckedProduct, Model, Problem
from negcurv.result import Status


class ShapedModel(CheckedModel):
    """A model whose functions take the shape of its variables, and show their precision."""

    recipe: Any

    def __init__(self, function: Function):
        self.function, self.variables = function, function.variables
        parts = function.value, function.gradient, Linearization, function.product
        super().__init__(Model(self.variables.x0, *parts))
        self.hessp = ShapedProduct(self)

    def fun(self, x: ArrayLike) -> float:
        return self.model.value(self.flatten(x, "x"))

    def jac(self, x: ArrayLike) -> Array:
        return self.shape_like(self.model.gradient(self.flatten(x, "x")), x)

    def flatten(self, x: ArrayLike, name: str) -> Array:
        """Return `x` as a flat float64 vector."""
        layout = self.variables.layout
        plain = layout.is_flat and not hasattr(x, "detach")
        return as_point(x if plain else layout.flatten(x, f"{name} has"), self.n, name)

    def shape_like(self, values: Array, x: ArrayLike) -> Array:
        """Return flat `values` in the shape of `x`."""
        layout = self.variables.layout
        if layout.is_complex:
            values = values.view(np.result_type(values, np.complex64))
        return values if layout.is_flat else values.reshape(np.shape(x))


class ShapedProduct(CheckedProduct):
    """The product of a `ShapedModel`.

    Where the exact one is not finite, a call gives a difference of gradients. The solver uses the
    two halves, and takes its own differences, which keep to the bounds.
    """

    owner: ShapedModel
    derived = True

    @property
    def differenced(self) -> bool:  # type: ignore[override]
        return not self.owner.function.methods

    def __call__(self, x: ArrayLike, v: ArrayLike) -> Array:
        owner = self.owner
        point, vector = owner.flatten(x, "x"), owner.flatten(v, "v")
        if not is_finite(image := super().__call__(point, vector)):
            function, space = owner.function, Space(self.n)
            objective = Objective(function.value, function.gradient, (), space, Budget(space))
            hessian = FromGradients(objective, central=True)
            hessian.move_to(point, objective.gradient(point))
            difference = hessian.product(vector).astype(image.dtype)
            image = difference if is_finite(difference) else image
        return owner.shape_like(image, v)


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    """A problem from JAX or PyTorch.

    If the variables are one array, ``x0`` and ``result.x`` have its shape. Otherwise they are flat
    real vectors.
    """

    model: ShapedModel = field(repr=False, kw_only=True)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each leaf or parameter in order, with a last axis of 2 if complex."""
        layouts = self.model.variables.layouts
        return tuple((*shape, 2) if is_complex else shape for shape, is_complex in layouts)

    @property
    def args(self) -> tuple:
        """What follows the variables in each call of the function."""
        return self.model.recipe.keywords.get("args", ())

    def flatten(self, tree: Any) -> np.ndarray:
        """Return one value for each variable, such as a side of `bounds`, with the shape of ``x0``.

        Parameters
        ----------
        tree : pytree, list or mapping
            Like the variables. For a module, it is a list in the order of its parameters, or a
            mapping from their names. A number may stand for a whole leaf, branch or tree, and for
            both parts of a complex variable.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If `tree` does not match the variables.
        """
        variables = self.model.variables
        flat = []
        for name, layout, values in zip(
            variables.names, variables.layouts, variables.values_in(tree), strict=True
        ):
            if values is None:
                raise ValueError(f"The value for {name} is None. Write inf or -inf for no bound")
            flat.append(layout.per_variable(values, f"The value for {name}"))
        return variables.layout.unflatten(np.concatenate(flat))

    def with_args(self, args: Any) -> "ModelProblem":
        """Return this problem with other `args`. `solve` calls this if it is given any.

        Parameters
        ----------
        args : tuple
            More arguments for the function. JAX compiles nothing again if their numbers and arrays
            keep their shapes and types.

        Returns
        -------
        ModelProblem
        """
        args = as_args(args)
        model = ShapedModel(self.model.function.with_args(args))
        model.recipe = functools.partial(self.model.recipe, args=args)
        return replace(self, fun=model.fun, jac=model.jac, hessp=model.hessp, model=model)

    def confirm(self, result: OptimizeResult) -> OptimizeResult:
        """Take back a success if the user's own call gives another f. `solve` calls this.

        Parameters
        ----------
        result : OptimizeResult
            Of a run on this problem.

        Returns
        -------
        OptimizeResult
            The same object.
        """
        if not result.success or self.fun != self.model.fun:
            return result
        function, x, f = self.model.function, self.model.flatten(result.x, "x"), float(result.fun)
        if gap := function.gap(x, f, function.own_value(x)):
            result.update(success=False, status=Status.BAD_DERIVATIVES, second_order="unchecked")
            result.message = (
                f"Another function than yours was minimized: at result.x, {gap}. It may draw random"
                " numbers, depend on the precision, or read a value that has changed or that shares"
                " memory with a variable. Pass what changes through args, and work in float64."
            )
        return result

    def unflatten(self, x: ArrayLike) -> Any:
        """Return a point, such as ``result.x``, in the form in which the variables were given.

        Parameters
        ----------
        x : array_like
            With the shape of ``x0``.

        Returns
        -------
        pytree, Tensor or list of Tensor
            New arrays with the types of the originals. For a module or its parameters, there is
            one tensor for each that is not frozen.
        """
        return self.model.variables.unflatten(self.model.flatten(x, "x"))

    def assign(self, x: ArrayLike) -> None:
        """Write a point, such as ``result.x``, into the module or parameters of `from_torch`.

        Parameters
        ----------
        x : array_like
            With the shape of ``x0``.

        Raises
        ------
        TypeError
            If the problem was not made from a module or parameters.
        """
        self.model.variables.assign(self.model.flatten(x, "x"))

    def as_start(self, x0: Any) -> Any:
        """Let `solve` take a start in the form that `unflatten` returns."""
        return self.model.variables.as_start(x0)


def make_problem(fun: Any, source: str, function: Function) -> ModelProblem:
    """Return the problem with the notes so far. Later ones become warnings."""
    model, variables, function.warns = ShapedModel(function), function.variables, True
    name = getattr(fun, "__name__", type(fun).__name__)
    x0, notes = variables.layout.unflatten(variables.x0), (*variables.notes, *function.notes)
    return ModelProblem(
        name, model.n, x0, source, model.fun, model.jac, model.hessp, notes, model=model
    )
