"""What scientists ask of a fit: contrasts, tests, summaries of curves, and shares of variance."""
