"""What a computation needs of the machine: files, memory, workers and finite numbers."""
