"""Claims files and scenario files, in."""
