"""The built-in kinds of job, in families. No kind imports another."""
