"""Until a goal: X is the total until a set of states is first entered, and there are no stages.

A run *ends* in the goal, or in a *dead* state, from which the goal cannot be reached. A dead end puts X at the worst
end, as inf or -inf. Circling for ever is no better, so only policies that surely end are considered.
"""
