"""Scenario and claims files in; sweeps, simulation, benchmarks and reports out."""
