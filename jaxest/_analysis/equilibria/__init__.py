"""The equilibria of an ODE or the fixed points of a map, their stability and their errors."""
