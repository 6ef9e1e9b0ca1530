"""The spec of a pulse, and the problem that it states."""
