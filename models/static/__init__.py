"""What the prevention and premium problems share: a Pyomo model of a few variables, solved and checked."""
