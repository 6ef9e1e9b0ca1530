"""Local optimisers that use derivatives. Internal."""
