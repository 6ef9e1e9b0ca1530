"""The reconstruction of a volume. Its images are (planes, rank, rows, columns), with the planes along z."""
