"""How a fit to statistics moves: the replicas that it runs, their slopes, and its steps."""
