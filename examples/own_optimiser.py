"""The cheapest monthly rewards that keep I under a cap, from an optimiser of the user's own."""

import casadi as ca
import control as ct
import numpy as np

import epgcontrol as epg

CAP, MONTHS, STEPS = 0.025, 12, 30
START = [0.0158, 0.317, 0.8, 0.2]

game = epg.Game(epg.SIRS(0.1, 0.005), {"mask": 0.15, "none": 0.19}, cost=[0.2, 0])
epidemic, _ = epg.EPG(game, epg.ConstantReward([0, 0])).split()
plant = ct.interconnect(
    [epidemic, epg.PBR(epg.Logit(0.2), strategies=2)],
    inputs=["r[0]", "r[1]"],
    outputs=["I", "spend", "x[0]", "x[1]"],
    check_unused=False,
)

model = epg.to_casadi(plant)
state, reward = ca.SX.sym("state", 4), ca.SX.sym("reward")
arguments = (0, state, ca.vertcat(reward, 0))
equations = {"ode": model.dynamics(*arguments), "quad": model.output(*arguments)[1]}
month = ca.integrator("month", "rk", {"x": state, "p": reward, **equations}, 0, range(1, STEPS + 1))

problem = ca.Opti()
rewards, now, spend = problem.variable(MONTHS), START, 0
for index in range(MONTHS):
    days = month(x0=now, p=rewards[index])
    problem.subject_to(days["xf"][0, :] / CAP <= 1)
    now, spend = days["xf"][:, -1], spend + days["qf"][-1]
problem.subject_to(rewards >= 0)
problem.minimize(spend)
problem.set_initial(rewards, 0.5)
problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
solution = problem.solve()

times = np.arange(0, MONTHS * STEPS, 0.1)
paid = solution.value(rewards)[(times // STEPS).astype(int)]
response = epg.simulate(plant, times, {"r[0]": paid}, START)
print(
    f"spend {solution.value(spend):.1f} by the optimiser, {response.totals['spend']:.1f} simulated"
)
response.plot().figure.savefig("own_optimiser.png")
