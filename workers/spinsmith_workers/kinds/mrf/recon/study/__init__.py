"""The report of a study: many subjects' maps, taken together."""
