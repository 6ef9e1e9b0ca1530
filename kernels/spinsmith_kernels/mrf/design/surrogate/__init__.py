"""Fast stand-ins for the exact cost, which both interpolate the atoms of `spline_dictionary`. Internal.

- `discrete_cost` matches on the grid, by way of `subspace`, `match_seeds`, `grid_match` and `grid_climb`;
- `smooth_cost` has a gradient, by way of `continuous_match` and `mismatch_barrier`.
"""
