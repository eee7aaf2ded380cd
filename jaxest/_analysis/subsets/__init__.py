"""Which parameters to estimate: the subset selection of Cintrón-Arias, Banks, Capaldi and Lloyd."""
