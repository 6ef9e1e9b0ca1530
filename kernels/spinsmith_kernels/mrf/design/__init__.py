"""What a search for a schedule needs. Internal.

`spaces` turns points into schedules, and `objective` joins the two stand-ins for the exact cost, which both
interpolate the atoms of `nodes`:

- `fast_cost` matches on the grid, by way of `subspace`, `ridge` and `grid_search`;
- `smooth_cost` has a gradient, by way of `ascent` and `rivals`.
"""
