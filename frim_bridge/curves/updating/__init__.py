"""Check new visits against a fit, and add them to it."""
