"""The constants that steer the L-BFGS matrix."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuasiNewtonTuning:
    """Each constant with its reason. An ablation replaces `TUNING`."""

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


TUNING = QuasiNewtonTuning()
