"""Finding, starting and checking R and Stan, and sharing out the machine."""
