"""Ready scenario files and short analysis scripts."""
