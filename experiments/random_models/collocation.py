"""Rival policies for a random model, by Radau collocation and IPOPT."""

import casadi as ca
import numpy as np

from random_models import truth

INTERVALS, DEGREE = 80, 3
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-8,
    "max_iter": 150,
    "mu_init": 1e-4,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_relax_factor": 0,  # a root has no value below its bound
}


class Collocation:
    """Built once for a structure: its values, mesh and scales are the problem's parameters.

    The unknowns are the controls' effects, in which a root's infinite slope at zero disappears,
    and the states over those of the starting policy, which keeps a small infection in view.
    """

    def __init__(self, model, names):
        self.model, self.names = model, list(names)
        self.powers = np.array([control.power for control in model.controls.values()])
        self.points = np.array(ca.collocation_points(DEGREE, "radau"))
        size, levers = len(model.initial), len(model.controls)
        p, effects = ca.SX.sym("p", len(self.names)), ca.SX.sym("effects", levers)
        scope = truth.equations(model, dict(zip(self.names, p.elements(), strict=True)), ca)

        first, stages = ca.SX.sym("first", size), ca.SX.sym("stages", size, DEGREE)
        scale, start, step = ca.SX.sym("scale", size, DEGREE), ca.SX.sym("t"), ca.SX.sym("step")
        u = [v ** (1 / power) for v, power in zip(effects.elements(), self.powers, strict=True)]
        rates, _ = scope["on_interval"](start + step / 2, u)
        change = ca.hcat(
            [
                ca.vcat(rates(start + step * point, stages[:, k].elements()))
                for k, point in enumerate(self.points)
            ]
        )
        slopes, _, weights = ca.collocation_coeff(list(self.points))
        defect = (ca.horzcat(first, stages) @ slopes - step * change[:-1, :]) / scale
        interval = ca.Function(
            "interval",
            [first, stages, scale, effects, start, step, p],
            [defect, step * change[-1, :] @ weights],
        )
        ends = ca.Function(
            "ends",
            [first, p],
            [ca.vcat(scope["start"]), ca.SX(scope["terminal"](first.elements()))],
        )

        X, scales = (ca.MX.sym(name, size, INTERVALS * DEGREE) for name in ("X", "scales"))
        V, t = ca.MX.sym("V", levers, INTERVALS), ca.MX.sym("t", 1, INTERVALS + 1)
        P, cost_scale = ca.MX.sym("P", len(self.names)), ca.MX.sym("cost_scale")
        states = X * scales
        initial, terminal = ends(states[:, -1], P)
        firsts = ca.horzcat(initial, states[:, DEGREE - 1 : -1 : DEGREE])
        defects, costs = interval.map(INTERVALS)(
            firsts, states, scales, V, t[:, :-1], t[:, 1:] - t[:, :-1], P
        )
        problem = {
            "x": ca.veccat(X, V),
            "p": ca.veccat(P, t, scales, cost_scale),
            "f": INTERVALS * (ca.sum2(costs) + terminal) / cost_scale,
            "g": ca.vec(defects),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self.solver = ca.nlpsol("solver", "ipopt", problem, quiet | {"ipopt": _IPOPT})

    def mesh(self, values):
        """The model's knots, with the intervals between them split as evenly as can be."""
        knots = truth.knots(self.model, values)
        lengths, pieces = np.diff(knots), np.ones(len(knots) - 1, int)
        while pieces.sum() < INTERVALS:
            pieces[np.argmax(lengths / pieces)] += 1
        return np.interp(np.arange(INTERVALS + 1), np.append(0, pieces.cumsum()), knots)

    def solve(self, values, guess):
        """A schedule within the bounds, starting from another, and whether IPOPT converged."""
        t = self.mesh(values)
        start = truth.Schedule(t, guess.at((t[:-1] + t[1:]) / 2))
        times = np.minimum(t[:-1, None] + np.diff(t)[:, None] * self.points, t[1:, None]).ravel()
        states, cost = truth.run(self.model, values, times, start, rtol=1e-6)
        scales = np.abs(states) + 1e-3 * np.abs(states).max(0) + 1e-15 * values["N0"]
        upper = np.array([control.upper for control in self.model.controls.values()])
        # Only the root of a state needs a floor; elsewhere it would just slow IPOPT.
        floor = np.full(states.shape, -np.inf)
        if "root burden" in self.model.features:
            floor[:, list(self.model.initial).index("I")] = 0
        found = self.solver(
            x0=np.append(states / scales, start.u**self.powers),
            p=np.concatenate([[values[name] for name in self.names], t, scales.ravel(), [cost]]),
            lbx=np.append(floor, np.zeros(start.u.size)),
            ubx=np.append(np.full(states.size, np.inf), np.tile(upper**self.powers, INTERVALS)),
            lbg=0,
            ubg=0,
        )
        effects = np.nan_to_num(found["x"].full()[states.size :].reshape(INTERVALS, -1))
        u = np.minimum(np.maximum(effects, 0) ** (1 / self.powers), upper)
        return truth.Schedule(t, u), self.solver.stats()["success"]
