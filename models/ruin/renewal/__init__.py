"""Treaties that are renewed once a period, with ruin checked at the end of each."""
