"""MRI physics and optimisers on arrays, in SI units. Each subpackage's `__all__` is public."""
