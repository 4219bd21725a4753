"""A grid's model compiled and solved. Each folder has one job, and imports only those before it:
model, power_flow, saturation, sampling, expansion. Import from their modules: results need only
those that load no Pyomo.
"""
