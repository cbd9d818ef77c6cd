"""The HJB equation of optimal dividends, as a discounted Markov decision problem on uneven cells."""
