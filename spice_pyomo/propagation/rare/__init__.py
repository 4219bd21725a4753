"""Small probabilities, from true power flows where an expansion shows that limits fail."""

from spice_pyomo.propagation.rare.estimate import rare_risks
