"""What a solver returns, and its form on disk."""
