"""Learning rules: blocks from the payoffs p to the shares x."""
