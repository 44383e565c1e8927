"""What the subcommands of `frim` share. Nothing here imports the numerics until a command runs."""
