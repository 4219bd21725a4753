"""A grid's model, compiled and solved. Import its modules singly: results need no Pyomo."""
