"""The constants that steer a run, each with its reason.

`scripts/bench_heuristics.py` measures what each rule earns. Costs are counted in gradients, so a
quasi-Newton step and a Hessian product each count as one.
"""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True, slots=True)
class Tuning:
    """The values of the default. `PAPER` has those of the published methods."""

    # --- What the published methods do otherwise, or not at all ---
    #: Whether the step rules search as in their papers, and the directions are those of the papers.
    published_searches: bool = False
    published_directions: bool = False
    takes_bounds: bool = True
    #: Whether the sizes of the variables are guessed, and the steps of differences fitted.
    adapts_sizes: bool = True
    #: Whether the derivatives are compared with differences before a success.
    audits: bool = True
    #: Whether a run that has seen a lower point goes on from there.
    returns_to_lowest: bool = True
    #: Whether the check scales H, and looks below its tolerance.
    deep_check: bool = True

    # --- Success without gtol ---
    #: A gain in f is negligible beside the fall so far at the square of six digits in x.
    negligible_gain: float = 1e-12
    #: A bad start inflates that fall, so the step must also leave four digits of each variable.
    negligible_step: float = 1e-4
    #: A run that can go no further may leave a gain that is the square of that.
    small_gain: float = 1e-8
    #: No fall counts as more than this multiple of |f|, so a bad start excuses nothing,
    fall_over_f: float = 1e4
    #: unless f is within this factor of the Newton decrement, and so tends to 0.
    vanishing: float = 2.5
    #: No noise that has gone unnoticed gains this part of the fall.
    plain_gain: float = 1e-6
    #: Nobody would mind a gain of this part of |f|.
    settled_f: float = 1e-4
    #: A sum of squares this small beside the squares of its terms is zero.
    zero_residual: float = 1e-20
    #: A squared slope this many times what a negligible gain allows belongs to a kink.
    kink_slope: float = 1e3
    #: This many steps in a row that gain ever less, but do not shrink, show an exponential tail.
    tail_steps: float = 5
    #: exp(-x) underflows before its step is this small a part of x. Shorter ones follow a valley.
    shortest_tail_step: float = 1e-3
    #: Noise is known from a few samples, so it may be this many times larger.
    noise_margin: float = 10.0
    #: Noise above this part of the fall in f leaves too little of the answer to call it one.
    largest_noise: float = 1e-3
    #: Noise that moves no variable by more than this part of its size does no harm.
    harmless_noise_step: float = 1e-3
    #: A tail that ends at the edge of the domain may leave this part of the fall in f.
    tail_gain: float = 1e-3
    #: The last digits of x may double the run's cost, and cost this much more.
    last_digits_cost: int = 10
    #: In a narrow valley the gradient along the floor is this small a part of the whole.
    newton_forcing: float = 1e-4
    #: Newton's test at a small gradient may take this many CG iterations.
    newton_iterations: int = 10

    # --- Stalls ---
    #: Trials without progress that make a stall.
    patience: int = 10
    #: A step that the edge of the domain cuts to this part of its length is blocked.
    blocked_step: float = 1e-3
    #: Very short steps, and those between two stalls, creep if they gain less of the fall in f.
    creeping_gain: float = 1e-3
    #: A stall with a gradient that has grown this much suggests that f is unbounded.
    runaway_gradient: float = 1e3
    #: Stalls in a row that end the run. Each has had its noise measured and a Newton step tried.
    #: One at a kink or a wall counts double, since no luck with the noise can end it.
    max_stalls: int = 8
    #: Over a step this short beside every variable, a smooth f is quadratic.
    short_step: float = 1e-6
    #: Along one variable, f may differ from a parabola by this part of its scale.
    parabola_error: float = 1e-6
    #: Wrong derivatives can keep f creeping down, so they are audited as calls double from this.
    first_audit: float = 256
    #: A fall that has not slowed is extrapolated when the steps reach this number, and its doubles.
    first_extrapolation: int = 8

    # --- The curvature check ---
    #: Curvature this small beside a typical eigenvalue is not worth a step.
    negligible_curvature: float = 1e-3
    #: If the check's least Ritz value is this many times its shift, no eigenvalue lies near 0.
    clear_curvature: float = 4
    #: On a complete factor, even an old one, a check with no shift ends within these iterations.
    unshifted_iterations: int = 20
    #: Below its tolerance the check may take these iterations, and this part of the run's cost.
    deep_iterations: int = 5
    deep_share: float = 0.04
    #: The part is larger if so few eigenvalues lie near 0 that CG can tell them apart,
    few_soft_modes: float = 16
    few_modes_share: float = 0.15
    #: and larger still if the steps were this small a part of the cost, and so have seen little.
    short_run: float = 0.05
    short_run_share: float = 8
    #: The scaled check may take this many iterations more than the run has cost.
    scaled_check: int = 500
    #: A differenced product is compared with the change in g over a step of this relative length.
    long_step: float = 1e-3
    #: A given one is compared over this step, and more closely if it is off by this part.
    short_probe: float = 1e-6
    given_product_error: float = 1e-4
    #: With products less accurate than this, nothing is concluded from H.
    largest_product_error: float = 0.3
    #: The ceiling on the tolerance, beside a typical eigenvalue.
    largest_tolerance: float = 0.03
    #: The products of the quick check. Most real saddles show within ten.
    quick_products: int = 30
    #: Scaling, Newton's test and the check take about this many products from CG, and more after
    #: a long run. All of a smaller H costs less.
    dense_products: int = 16
    #: After a stall all of H may cost this many times the run, since CG may fail where steps did.
    stalled_dense_share: float = 4
    #: A multiplier is known only to within this multiple of the gradient that is left.
    multiplier_margin: float = 10.0
    #: Up to this n, dense algebra takes little time beside a product.
    small_n: int = 300
    #: A row of H this small beside the typical one belongs to a variable in other units.
    small_row: float = 0.03

    # --- Quasi-Newton steps and products ---
    #: Quasi-Newton steps are slow if so many in a row do not cut ‖g‖ to a third.
    slow_steps: float = 100
    #: One that meets the edge of the domain counts this many more.
    edge_steps: int = 10
    #: Beyond this many iterations a CG run is long, and the pairs save it little.
    long_run: float = 100
    #: The steps along a curved valley, with a slope below gtol, after which one goes to its floor.
    valley_steps: float = 10
    #: What has failed is tried again when the run's cost has grown this much.
    backoff: float = 4
    #: A search for a pattern waits until the run has cost this many times as much as it will.
    search_wait: float = 4
    #: The wait for a search in a run that has at least twice the search's cost still to go.
    slow_run_wait: float = 1.5
    #: The run's cost at the first probe for a band, and at the first for any other pattern.
    first_band_probe: float = 3
    first_pattern_probe: float = 20
    #: A step from an old factor is a poorer one, by about the calls that a step costs.
    stale_step_cost: float = 2

    # --- The L-BFGS matrix ---
    #: A pair is made conjugate to the one before while (sᵀq - pᵀy)², which is 0 on a quadratic,
    #: stays below this part of the product of their curvatures. 0 turns the rule off.
    asymmetry: float = 0.09
    #: Step k has the weight k to this power in every fit: H changes fast early, and slowly later.
    recency: float = 3.0
    #: At this variance of log D, half of it is trusted. Steps along a few flat directions produce
    #: about this much even where all variables are alike.
    chance_variance: float = 1.0
    #: One fit changes an entry of D by at most this factor, since a variable that sat out a step
    #: has shown nothing of its scale.
    largest_change: float = 100.0
    #: A fit serves until the run has grown by this part, which keeps its cost a small share.
    refit: float = 1 / 16
    #: The families that may replace a multiple of I as the initial matrix.
    families: tuple[str, ...] = ("diagonal", "spectral", "kronecker")
    #: Whether the shapes into which a flat vector might fold are tried.
    folds: bool = True
    #: Spectral and Kronecker matrices are first tried after this many pairs, or up to four times
    #: as many where steps are cheap. Between trials only the winner costs anything.
    first_trial: int = 6
    #: The folds of a Kronecker matrix are dear to search, and seldom win on fewer pairs than this.
    first_matrix_fold: int = 48
    #: A score that is better by less than this may be luck, and would not repay the work.
    least_lead: float = 0.25
    #: Steps go where the matrix in use is worst, so its score is high by about this much.
    handicap: float = 1.0
    #: The lead over I that the diagonal needs in the check, and with a pair for each variable. With
    #: I, steps stay in the span of the gradients, and so leave the null space of H alone.
    clear_lead: float = 1.0
    #: Below this many variables the pairs span most of the space, and trials only cost time.
    least_size: int = 64
    #: Whether steps keep the norms of variables that f normalizes.
    keeps_norms: bool = True
    #: If projection on the box changes a step by only this part, it is not solved for again. A
    #: structured matrix cannot be solved with, so it gives way to the diagonal, at ten times this.
    slight_change: float = 1e-2

    # --- Truncation of CG ---
    #: The largest forcing term. Looser solves need more steps than they save products.
    max_forcing: float = 0.25
    #: A residual a little below gtol lets the next gradient pass. A smaller one is wasted.
    final_residual: float = 0.8
    #: The trust-region radius over the length of a successful step.
    radius_growth: float = 4
    #: After negative curvature, the relative change at which the Ritz value has settled. At 1, CG
    #: makes one more iteration.
    ritz_tolerance: float = 1.0
    #: θ in Condition 2 of Gould et al.: dᵀHd is at most this part of the leftmost Ritz value.
    ritz_fraction: float = 1.0

    # --- Line searches ---
    #: The first step's length, or its part of half of ‖x‖. A round number would land on round
    #: values of x, which is where models have their poles.
    first_step: float = 3 / math.pi
    #: A search goes forward while a step gains the first number of what its slope predicts, by a
    #: factor of the second. Newton's step gains half on a quadratic, and 0.6 on a quartic, whose
    #: minimizer lies three times as far.
    newton_forward: tuple[float, float] = (0.57, 3.0)
    #: The next pair corrects a quasi-Newton step, so it need only meet Wolfe's curvature condition
    #: with 0.9. On a parabola, a step that fails it gains 0.95 and is a tenth of the best.
    quasi_newton_forward: tuple[float, float] = (0.95, 10.0)
    #: The trials of one search: in all, and with a predicted gain that f is too noisy to show.
    max_trials: int = 200
    max_trials_in_noise: float = 12


DEFAULT = Tuning()

#: Gould et al. give no figure for when the Ritz value has settled. This one fits their tables. The
#: published counts leave no room for audits, and the papers' searches end only with the step.
PAPER = replace(
    DEFAULT,
    published_searches=True,
    published_directions=True,
    takes_bounds=False,
    adapts_sizes=False,
    audits=False,
    returns_to_lowest=False,
    deep_check=False,
    ritz_tolerance=1e-4,
    ritz_fraction=0.1,
    patience=100,
    max_stalls=1,
    first_audit=math.inf,
    dense_products=0,
    small_n=0,
    max_trials_in_noise=math.inf,
)
