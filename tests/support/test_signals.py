"""Ctrl-C and other signals."""

import pytest

from tests.processes import run_python


@pytest.mark.slow
def test_a_signal_stops_a_solver_quietly():
    """Each piece of work would take many seconds, and all else is built before the signal."""
    printed = run_python("""
        import math, signal, threading, warnings
        import casadi as ca, control as ct, epgcontrol as epg
        from epgcontrol.numerics.optimize.nlp import Program
        from tests import cases
        warnings.simplefilter("ignore", epg.TracingWarning)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, lambda *_: int("out of time"))
        x, loop = ca.SX.sym("x", 5000), cases.example()
        valley = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x)
        program = Program("p", x, valley, x[0], dict(max_iter=10**6))
        numeric = ct.nlsys(lambda t, x, u, p: math.sin(t), inputs=0, states=1)
        short, gains = {"solve_ivp_kwargs": {"max_step": 1}}, {"kappa": (1, 2)}
        for work in (
            lambda: program.solve(-1.2, (-9, 9), (-9, 9)),
            lambda: epg.simulate(loop, [0, 1e9], 0, cases.START, **short),
            lambda: epg.simulate(numeric, [0, 1e9], 0, 1, **short),
            lambda: epg.sweep(loop, [0, 900], cases.START, sample=gains, runs=10**6, workers=1),
        ):
            for kind, error in ((signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, ValueError)):
                threading.Timer(0.7, signal.raise_signal, [kind]).start()
                try:
                    work()
                except error:
                    print("stopped")
    """)
    assert printed == 8 * "stopped\n"
