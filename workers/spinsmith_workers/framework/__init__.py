"""What every kind of job is built from: its spec, its rounds and its report."""
