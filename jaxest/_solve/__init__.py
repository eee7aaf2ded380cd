"""Trajectories and their derivatives. The only package that calls diffrax."""
