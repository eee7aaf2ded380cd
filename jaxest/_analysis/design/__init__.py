"""When to measure, and what: optimal sampling times for a model's parameters."""
