"""The list of built-in problems. Reading it imports none of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from negcurv.problems.errors import ProblemError, suggestion
from negcurv.problems.sizes import SizeRange, at_least, between, multiples, squares

GROUPS = ("table3", "small", "applied", "bounded")


@dataclass(frozen=True)
class Entry:
    """One built-in problem.

    Attributes
    ----------
    builder : str
        ``"module.function"`` within the group's package. The function takes n, then `arguments`,
        then the `parameters` as lower-case keywords.
    parameters : mapping
        What a user may set besides the size, with the defaults.
    vectors : int
        How many arrays of length n the problem holds at once, its gradient and product included.
    """

    name: str
    group: str
    builder: str
    summary: str
    default_n: int
    size_rule: SizeRange
    arguments: tuple[Any, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    vectors: int = 5

    @property
    def sizes(self) -> str:
        """The valid sizes, in a few words."""
        return self.size_rule.words


def _large(
    name: str, builder: str, summary: str, sizes: SizeRange, n: int = 1000, **rest: Any
) -> Entry:
    return Entry(name, "table3", builder, summary, n, sizes, **rest)


def _small(name: str, summary: str, n: int, sizes: SizeRange | None = None, **rest: Any) -> Entry:
    builder = rest.pop("builder", name.replace("-", "_"))
    return Entry(name, "small", f"residuals.{builder}", summary, n, sizes or between(n, n), **rest)


def _applied(name: str, summary: str, n: int, sizes: SizeRange, vectors: int) -> Entry:
    builder = f"{name.replace('-', '_')}.build"
    return Entry(name, "applied", builder, summary, n, sizes, (), {"seed": 0}, vectors)


# fmt: off
_ENTRIES = (
    _large("BROYDN7D", "broyden.broydn7d", "Broyden's system, 7 diagonals", multiples(2, "N/2"),
           vectors=8),
    _large("BRYBND", "broyden.brybnd", "Broyden's banded system", at_least(7),
           parameters={"KAPPA1": 2.0, "KAPPA2": 5.0, "KAPPA3": 1.0, "LB": 5, "UB": 1}),
    _large("CHAINWOO", "banded.chainwoo", "chained Wood function",
           SizeRange("even from 4", 1, lambda k: 2 * k + 2, "NS"), vectors=6),
    _large("COSINE", "chains.cosine", "chain of cosines", at_least(2)),
    _large("CRAGGLVY", "chains.cragglvy", "chained Cragg-Levy function",
           SizeRange("even from 4", 1, lambda k: 2 * k + 2, "M")),
    *(_large(f"CURLY{k}", "windows.curly", f"quartics of sums of {k + 1} neighbours", at_least(k),
             arguments=(k,), vectors=4) for k in (10, 20, 30)),
    _large("DIXMAANA", "banded.dixmaan", "Dixon-Maany, equal weights", multiples(3, "M"), 1500,
           arguments=(False,), vectors=6),
    _large("DIXMAANE", "banded.dixmaan", "Dixon-Maany, graded weights", multiples(3, "M"), 1500,
           arguments=(True,), vectors=6),
    _large("DQRTIC", "diagonal.dqrtic", "separable quartic", at_least(1), vectors=4),
    _large("EIGENALS", "matrices.eigenals", "eigenvalues by least squares",
           SizeRange("k(k + 1)", 1, lambda k: k * (k + 1), "N"), 930, vectors=16),
    _large("FLETCHCR", "chains.fletchcr", "Fletcher's chained Rosenbrock", at_least(2)),
    _large("FMINSURF", "surface.fminsurf", "minimal surface, free boundary", squares(2, "P"), 1024,
           vectors=8),
    _large("FREUROTH", "chains.freuroth", "chained Freudenstein-Roth", at_least(2)),
    _large("GENHUMPS", "humps.genhumps", "a bowl covered in humps", at_least(2),
           parameters={"ZETA": 20.0}),
    _large("GENROSE", "chains.genrose", "generalized Rosenbrock", at_least(2)),
    _large("MANCINO", "mancino.mancino", "Mancino's dense system", at_least(2), 100,
           parameters={"ALPHA": 5, "BETA": 14.0, "GAMMA": 3}),
    _large("MSQRTALS", "matrices.msqrt", "dense matrix square root, case 0", squares(1, "P"), 1024,
           arguments=(False,), vectors=8),
    _large("MSQRTBLS", "matrices.msqrt", "dense matrix square root, case 1", squares(3, "P"), 1024,
           arguments=(True,), vectors=8),
    _large("NCB20B", "windows.ncb20b", "nonconvex, bandwidth 20", at_least(20), vectors=7),
    _large("NONCVXUN", "scattered.noncvx", "nonconvex, scattered triples", at_least(1),
           arguments=((2, 1, 3, 2),), vectors=4),
    _large("NONCVXU2", "scattered.noncvx", "nonconvex, other scattered triples", at_least(1),
           arguments=((3, 1, 7, 4),), vectors=4),
    _large("NONDIA", "bordered.nondia", "Shanno's nondiagonal Rosenbrock", at_least(2)),
    _large("NONDQUAR", "bordered.nondquar", "quartic with an arrowhead Hessian",
           SizeRange("even from 4", 4, parameter="N", stride=2), vectors=6),
    _large("POWER", "diagonal.power", "Oren's power function", at_least(1), vectors=3),
    _large("SCHMVETT", "banded.schmvett", "Schmidt-Vetters function", at_least(3), vectors=6),
    _large("SINQUAD", "bordered.sinquad", "sines and squares", at_least(3), vectors=6),
    _large("SPARSINE", "scattered.sparsine", "scattered sums of sines", at_least(1), vectors=7),
    _large("SPMSRTLS", "tridiagonal_root.spmsrtls", "tridiagonal matrix square root",
           SizeRange("3k - 2 from 10", 4, lambda k: 3 * k - 2, "M"), vectors=9),
    _large("SROSENBR", "chains.srosenbr", "separable Rosenbrock", multiples(2, "N/2")),
    _large("TESTQUAD", "diagonal.testquad", "quadratic, condition number 1e6", at_least(8),
           vectors=4),
    _large("TRIDIA", "chains.tridia", "tridiagonal quadratic", at_least(2),
           parameters={"ALPHA": 2.0, "BETA": 1.0, "GAMMA": 1.0, "DELTA": 1.0}),
    _large("VAREIGVL", "eigenpair.vareigvl", "Auchmuty's variational eigenvalue",
           SizeRange("9 or more", 8, lambda k: k + 1, "N"), parameters={"M": 4, "Q": 1.5}),
    _small("beale", "Beale's function", 2),
    _small("biggs-exp6", "Biggs's fit of three exponentials", 6),
    _small("box-3d", "Box's fit of two exponentials", 3),
    _small("brown-badly-scaled", "minimizer at (1e6, 2e-6)", 2),
    _small("brown-dennis", "Brown and Dennis's large residuals", 4),
    _small("chebyquad", "Chebyshev quadrature", 6, between(1, 12)),
    _small("cube", "cubic valley", 2, builder="valley", arguments=(3, 100)),
    _small("extended-powell", "Powell's singular function", 4, multiples(4), vectors=10),
    _small("extended-rosenbrock", "Rosenbrock's valley", 10, multiples(2), builder="valley",
           arguments=(2, 100), vectors=10),
    _small("gaussian", "fit of a bell curve", 3),
    _small("gulf", "Gulf research and development", 3),
    _small("helical-valley", "Fletcher and Powell's helix", 3),
    _small("penalty-1", "first penalty function", 10, at_least(1, None), vectors=12),
    # Beyond this size, the squares of its data overflow.
    _small("penalty-2", "second penalty function", 10, between(2, 3000)),
    _small("powell-badly-scaled", "minimizer near (1e-5, 9)", 2),
    *(_small(f"scaled-{name}-1e{k}", f"{shape} valley, weight 1e{k}", 2, builder="valley",
             arguments=(power, 10**k))
      for name, shape, power in (("cube", "cubic", 3), ("rosenbrock", "Rosenbrock's", 2))
      for k in (4, 6)),
    _small("trigonometric", "trigonometric system", 20, at_least(1, None), vectors=16),
    _small("variably-dimensioned", "a bowl plus a steep quartic", 10, at_least(1, None), vectors=9),
    _small("watson", "Watson's polynomial fit", 6, between(2, 31)),
    _small("wood", "Wood's function", 4),
    _applied("matrix-completion", "rank-5 factors from noisy entries", 2000, multiples(10), 26),
    _applied("ginzburg-landau", "vortices on a 2-D grid", 2048,
             SizeRange("2k² from 8", 2, lambda k: 2 * k * k), 3),
    _applied("lennard-jones", "a cluster of n/3 atoms", 450, multiples(3, least=2), 20),
    _applied("robust-regression", "Cauchy loss, badly scaled features", 1000, at_least(1, None),
             130),
    Entry("obstacle", "bounded", "obstacle.build", "a membrane over an obstacle", 2500, squares(1),
          vectors=8),
    Entry("nonnegative-factorization", "bounded", "nonnegative_factorization.build",
          "rank-5 factors, both at least 0", 2000, multiples(5, least=41), (), {"seed": 0}, 26),
)
# fmt: on

CATALOG: dict[str, Entry] = {entry.name: entry for entry in _ENTRIES}
_BY_UPPER_NAME = {name.upper(): entry for name, entry in CATALOG.items()}


def find(name: str) -> Entry | None:
    """Return the entry called `name` in any letter case, if there is one."""
    return _BY_UPPER_NAME.get(name.upper())


def names(group: str | None = None) -> list[str]:
    """List the built-in problems.

    Parameters
    ----------
    group : {"table3", "small", "applied", "bounded"}, optional
        The 34 problems of Gould, Lucidi, Roma and Toint's Table III in its order, the small
        classical functions, the applications, or those with bounds. By default, all.

    Returns
    -------
    list of str
    """
    if group is not None and group not in GROUPS:
        hint = suggestion(str(group), GROUPS)
        raise ProblemError(f"There is no group {group!r}.{hint} Choose from {', '.join(GROUPS)}.")
    return [name for name, entry in CATALOG.items() if group in (None, entry.group)]
