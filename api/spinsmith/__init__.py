"""Spinsmith for people: the Python client, the command line and the HTTP routes."""
