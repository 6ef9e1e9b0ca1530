"""The cost of a schedule on a digital phantom, and the space in which a search moves. Internal."""
