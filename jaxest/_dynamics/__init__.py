"""What a model means in time: its equations, doses, events and outputs."""
