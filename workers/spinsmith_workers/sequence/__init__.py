"""The job kinds that design and evaluate fingerprinting sequences."""
