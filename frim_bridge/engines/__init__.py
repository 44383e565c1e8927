"""R and Stan: finding, installing, trying and running them."""
