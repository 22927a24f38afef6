"""Running a system in continuous time or with a planner who decides at intervals."""
