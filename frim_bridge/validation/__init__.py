"""Coverage studies, cross-validation and engine comparison."""
