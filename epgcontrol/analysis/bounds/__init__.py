"""Bounds on the peak, the spend and other signals that hold for all time.

There are two methods. `lyapunov_bounds` uses a level set of the Lyapunov function, which the loop
never leaves. `settling` simulates until the loop is inside an invariant ellipsoid, which `region`
proves. `anytime` has the public functions, and chooses between the two.
"""
