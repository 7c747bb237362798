"""Arrays in files and in memory, seen as matrices on a grid of chunks."""
