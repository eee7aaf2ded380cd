"""Cross-validation of penalty weights."""
