"""The kind `mrf-reconstruction`: T1, T2 and proton-density maps from a fingerprinting scan."""
