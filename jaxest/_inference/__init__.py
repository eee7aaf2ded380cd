"""Information, covariance, degrees of freedom, the delta method and intervals, for every verb."""
