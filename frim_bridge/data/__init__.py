"""Curves, design matrices, file readers, NHANES and simulation."""
