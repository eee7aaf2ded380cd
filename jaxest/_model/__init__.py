"""The model base classes, and parameter naming."""
