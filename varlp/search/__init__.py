"""The outer loops, from the outside in.

    refinement          from coarse grids to fine, and then the tie-break
    bracket             one grid: a search with rewards rounded against the policy, and one in its favour
    objectives          one setting: which loop an objective gets
    quantile            the paper's iteration for Value-at-Risk; `open_levels`, `verdicts` and `targets` are its parts
    rounded_quantile    its rough form, for rounded rewards
    thresholds          the search over a CVaR's thresholds
    inner               one inner problem, handed to the backend

    posed, optimum      what a search is given, and what it returns on one setting
    outline             a rough distribution, for the size of a gap and for trimming
    sweeps              one pass that shows where the best VaR is
    spare_probability   a better mean among the policies with the best VaR
    ties                `then=`
    conflict            why a problem is infeasible
    staircase           the best probability at every level
    any_start           whether the answer depends on the start

The user's `gap` arrives as `method.precision`. `refinement` hands it to `settings.grids.GridRule`, which picks the
grids, and `bracket` lets each inner problem use a tenth of it.
"""
