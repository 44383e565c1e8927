"""Stretches in which a new visit departs from its subject's other visits."""
