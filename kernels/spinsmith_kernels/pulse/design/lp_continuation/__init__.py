"""The solver of Rund et al. 2018. Internal."""
