"""The one stepping loop, and the solvers. The only folder that calls diffrax."""
