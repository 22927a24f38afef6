"""The planner's two choices: a target for a budget (`targets`), and the way to it (`transient`)."""
