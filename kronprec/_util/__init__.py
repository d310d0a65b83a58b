"""What every layer may use: checks, memory, threads, transforms, factorisations and storage."""
