"""The outer loops, from the outside in.

refinement          from coarse grids to fine, and then the tie-break
bracket             one grid: a search with rewards rounded against the policy, and one in its favour
objectives          one setting: which loop an objective gets
quantile            the paper's iteration for Value-at-Risk; `open_levels`, `verdicts` and `targets` are its parts
rounded_quantile    its rough form, for rounded rewards
thresholds          the search over a CVaR's thresholds
inner               one inner problem, handed to the backend

`conflict` explains infeasibility, `staircase` solves every level, and `any_start` compares starts. A search knows of a
measure only its `needs` and its `cost`.
"""
