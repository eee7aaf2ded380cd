"""Information, design, uncertainty and equilibria."""
