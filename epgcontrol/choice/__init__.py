"""Choice functions: how noisy agents spread over strategies, given the payoffs."""
