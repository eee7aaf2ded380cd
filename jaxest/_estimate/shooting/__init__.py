"""Multiple and continuous shooting."""
