"""De Finetti's problem: the largest expected discounted dividends until ruin."""
