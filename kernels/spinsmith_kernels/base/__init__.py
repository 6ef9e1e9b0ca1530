"""Array types, physical constants, and the means to compile hot loops. Internal."""
