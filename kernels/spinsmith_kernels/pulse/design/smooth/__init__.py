"""Design within safeguards: a smooth gradient, and RF that can only reach the slices' surroundings. Internal."""
