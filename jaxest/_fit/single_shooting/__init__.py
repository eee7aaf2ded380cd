"""Single shooting: the cost of a solve from the initial state, as the optimisers see it."""
