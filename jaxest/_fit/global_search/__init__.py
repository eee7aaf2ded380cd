"""`starts="auto"`: rounds of starts, some random and some near good optima, until more are useless."""
