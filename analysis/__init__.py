"""What is done with a problem or its result: sweep, simulate, benchmark, export, verify and report."""
