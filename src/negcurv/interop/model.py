"""The problem that `from_jax` and `from_torch` return, and the variables behind it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.hessian.linearized import as_point
from negcurv.interop.args import as_args
from negcurv.interop.function import describe_gap
from negcurv.interop.products import AutodiffProducts
from negcurv.interop.shapes import Layout, read_start
from negcurv.problems.problem import CheckedModel, CheckedProduct, Model, Problem
from negcurv.result import Status


class Variables:
    """One array or several, end to end in the flat vector.

    Attributes
    ----------
    x0 : ndarray
        Their values at the start, flat.
    names, layouts, slices : list
        Each array's name, its layout, and its place in the flat vector.
    layout : Layout
        That of the problem's own ``x0``: the array's if it is `alone`, and otherwise flat.
    """

    def __init__(self, arrays: Sequence[Any], names: Sequence[str], alone: bool):
        read = [read_start(*pair, not alone) for pair in zip(arrays, names, strict=True)]
        if not any(values.size for _, values in read):
            raise ValueError("x0 is empty")
        self.x0: Array = np.concatenate([values for _, values in read])
        self.names = list(names)
        self.layouts = [
            layout if alone or np.ndim(array) else layout._replace(shape=())
            for (layout, _), array in zip(read, arrays, strict=True)
        ]
        ends = accumulate((layout.size for layout in self.layouts), initial=0)
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.layout = self.layouts[0] if alone else Layout(self.x0.shape)

    def split(self, x: Array) -> list[np.ndarray]:
        """Return views of `x` in the shapes of the arrays."""
        pairs = zip(self.layouts, self.slices, strict=True)
        return [layout.unflatten(x[where]) for layout, where in pairs]

    def join(self, arrays: Sequence[Any]) -> Array:
        """Return the flat vector of another set of arrays."""
        pairs = zip(self.layouts, arrays, strict=True)
        return np.concatenate([layout.flatten(array, "x0 has") for layout, array in pairs])

    def unflatten(self, x: Array) -> Any:
        """Return `x` in the form that the user gave."""
        raise NotImplementedError

    def values_in(self, tree: Any) -> list[Any]:
        """Return what `tree`, in the form that the user gave, holds for each array."""
        raise NotImplementedError

    def as_start(self, x0: Any) -> Any:
        """Return `x0` flat if it is in the form that the user gave, and otherwise as it is."""
        return x0

    def assign(self, x: Array) -> None:
        """Write `x` into the user's own arrays."""
        raise TypeError("only a problem made from a module or parameters can assign. Use unflatten")


class ShapedModel(CheckedModel):
    """A model whose functions take the shape of its variables, and show their precision.

    ``rebind(args)`` returns the model for other `args`.
    """

    recipe: Any

    def __init__(
        self,
        variables: Variables,
        products: AutodiffProducts,
        rebind: Callable[[tuple], "ShapedModel"],
    ):
        function, halves = products.function, (products.prepare, products.product)
        super().__init__(Model(variables.x0, function.value, function.gradient, *halves))
        self.variables, self.function, self.products = variables, function, products
        self.rebind, self.hessp = rebind, ShapedProduct(self)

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
    """The product of a `ShapedModel`."""

    owner: ShapedModel
    derived = True

    @property
    def differenced(self) -> bool:  # type: ignore[override]
        return not self.owner.products.methods

    def __call__(self, x: ArrayLike, v: ArrayLike) -> Array:
        owner = self.owner
        point, vector = owner.flatten(x, "x"), owner.flatten(v, "v")
        image = owner.products.mended(point, vector, super().__call__(point, vector))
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
        model = self.model.rebind(args)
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
        own = function.own_value(x)
        if function.differs(x, f, own):
            result.update(success=False, status=Status.BAD_DERIVATIVES, second_order="unchecked")
            result.message = (
                f"Another function than yours was minimized: at result.x, {describe_gap(f, own)}."
                " It may draw random numbers, depend on the precision, or read a value that has"
                " changed or that shares memory with a variable. Pass what changes through args,"
                " and work in float64."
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


def make_problem(fun: Any, source: str, model: ShapedModel) -> ModelProblem:
    """Return the problem after a trial product, so that a fallback is chosen where it is made."""
    variables, products = model.variables, model.products
    products.try_at(variables.x0)
    return ModelProblem(
        getattr(fun, "__name__", type(fun).__name__),
        model.n,
        variables.layout.unflatten(variables.x0),
        source,
        model.fun,
        model.jac,
        model.hessp,
        products.notes.close(),
        model=model,
    )


def check_value(f: Any, kind: Any, expected: str) -> None:
    """Raise an error unless `f` is one real number, of the library's own `kind` of array."""
    if not isinstance(f, kind):
        raise TypeError(f"fun returned a {type(f).__name__}; expected {expected}")
    if any(length != 1 for length in f.shape):
        raise ValueError(f"fun returned shape {tuple(f.shape)}; expected a scalar")
    if not str(f.dtype).endswith(("float32", "float64")):
        raise TypeError(f"fun returned {f.dtype}; expected a real number of 32 or 64 bits")
