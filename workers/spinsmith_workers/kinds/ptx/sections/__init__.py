"""The maps, regions, limits and figures that this family's kinds share."""
