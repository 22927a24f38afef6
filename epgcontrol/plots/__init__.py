"""Drawing. These functions take finished numbers, and compute nothing."""
