"""Fast stand-ins for the exact cost, which both interpolate the atoms of `spline_dictionary`. Internal.

- `discrete_cost` matches on the grid, by way of `importance`, `subspace` and `grid_match`, which has its starts
  from `match_seeds` and `probes`, and lets `grid_climb` take them to the peaks of a `lattice`;
- `smooth_cost` has a gradient, by way of `continuous_match` and `mismatch_barrier`.
"""
