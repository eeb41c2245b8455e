"""How the equilibria change with one parameter: their branches, and the points at which something happens."""
