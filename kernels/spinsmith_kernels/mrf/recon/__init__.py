"""Maps from undersampled fingerprinting data, after Mazor et al., in the subspace of a dictionary."""
