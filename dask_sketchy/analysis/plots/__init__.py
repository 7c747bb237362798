"""Pictures of a result, and the report that gathers them. Matplotlib is imported when something is drawn."""
