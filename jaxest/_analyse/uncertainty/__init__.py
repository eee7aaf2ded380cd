"""How certain a fit is."""
