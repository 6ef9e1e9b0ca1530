"""The exact scores and the pictures that this family's reports share."""
