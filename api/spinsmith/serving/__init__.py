"""The routes and the dashboard as one app, and the server that runs it."""
