"""Maps from undersampled fingerprinting data. Internal; begin with `reconstruction`."""
