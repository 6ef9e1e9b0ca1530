"""The kind `pulse-evaluation`: what somebody's own RF pulse does."""
