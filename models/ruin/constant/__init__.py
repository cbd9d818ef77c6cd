"""Treaties whose levels are the same at every surplus."""
