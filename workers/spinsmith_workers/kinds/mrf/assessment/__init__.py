"""The exact scores and the pictures that design and evaluation both report."""
