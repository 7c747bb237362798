"""What solvers compute with: a view of the matrix, prepared as the user asked, and its tiles."""
