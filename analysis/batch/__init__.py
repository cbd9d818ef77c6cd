"""What sweeps and benchmarks share: worker processes, and a CSV file that lets a run resume."""
