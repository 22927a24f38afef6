"""Learning the noise level from polls, and putting a policy in force over time."""
