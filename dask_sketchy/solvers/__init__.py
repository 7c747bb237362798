"""The algorithms, each a few sweeps, and the planner that chooses among them."""
