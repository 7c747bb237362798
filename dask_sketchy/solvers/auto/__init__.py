"""`svd`: the planner, and the methods that it chooses among. docs/methods.md explains them."""
