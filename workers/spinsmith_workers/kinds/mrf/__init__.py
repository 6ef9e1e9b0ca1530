"""The kinds that design, evaluate, export and reconstruct fingerprinting scans."""
