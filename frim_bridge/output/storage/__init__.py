"""Fits on disk, and the migration of earlier formats."""
