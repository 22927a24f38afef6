"""Where the tests' expected figures come from.

An expected figure that a test does not compute for itself is one of three kinds.

- ``stored.NAME`` is an independent reference. The modules of this folder compute it from the
  model's equations, with NumPy and SciPy alone. ``python -m tests.references`` prints them all.
- ``from_paper(0.1691)`` is printed in the paper.
- ``pinned(1.375)`` is only what epgcontrol itself gives.
"""


def from_paper(figure):
    """Mark a figure as printed by Park, Certorio, Martins and La, arXiv:2401.15475."""
    return figure


def pinned(figure):
    """Mark a figure as a record of epgcontrol's own output, or as a limit set just beside it.

    No independent calculation stands behind it. A test against it shows that a result has not
    changed, and not that the result is right.
    """
    return figure
