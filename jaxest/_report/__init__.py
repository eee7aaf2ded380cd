"""Results as text and plots, and the command line."""
