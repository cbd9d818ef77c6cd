"""One scenario over many values of its keys."""
