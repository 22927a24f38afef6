"""What can be said about a loop without simulating it: equilibria, checks and bounds."""
