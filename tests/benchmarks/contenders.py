"""Each contender imports its library, and returns `set_up(data)`, which returns `policy(u_ini, y_ini, y, y_ref)`."""

from functools import partial

import numpy as np
from plants import hankel
from scipy.linalg import block_diag

import fedctrl as fc


class Unable(Exception):
    """The contender cannot state the problem."""


def ours(backend, running, p):
    def set_up(data):
        ctrl = fc.DeePCController(
            fc.HankelPredictor(data, p.t_ini, p.horizon),
            p.Q,
            p.R,
            fc.Ridge(p.lambda_g, p.lambda_y),
            backend,
            u_bounds=p.u_bounds,
            y_bounds=p.y_max and (None, p.y_max),
            soft_outputs=p.price,
        )
        if running:
            ctrl.reset()
            return lambda u_ini, y_ini, y, y_ref: ctrl.step(y, y_ref)
        return lambda u_ini, y_ini, y, y_ref: ctrl.solve(u_ini, y_ini, y_ref).u[0]

    return set_up


def blocks(p, data):
    """U_p, U_f, Y_p, Y_f."""
    depth = p.t_ini + p.horizon
    return [part for w in (data.u, data.y) for part in np.split(hankel(w, depth), [p.t_ini * w.shape[1]])]


def slack_curvature(p, data):
    """fedctrl adds this × s² to the price of a violation s."""
    return np.tile(p.price / (200 * data.y.std(axis=0)), p.horizon)


def floor(p):
    """A NumPy product, and a kept daqp workspace where that breaks a bound. Nothing is checked."""
    import daqp

    def set_up(data):
        parts, n_u = blocks(p, data), data.u.shape[1]
        square = np.linalg.qr(np.vstack(parts).T, mode="r").T
        Up, Uf, Yp, Yf = np.split(square, np.cumsum([len(part) for part in parts[:-1]]))
        H = p.Q * Yf.T @ Yf + p.R * Uf.T @ Uf + p.lambda_y * Yp.T @ Yp + p.lambda_g * np.eye(Uf.shape[1])
        inverse = np.linalg.inv(np.block([[H, Up.T], [Up, np.zeros((len(Up), len(Up)))]]))[: len(H)]
        each_step = np.tile(np.eye(data.y.shape[1]), (p.horizon, 1))
        pull = inverse[:, : len(H)] @ np.hstack([p.lambda_y * Yp.T, p.Q * Yf.T @ each_step])
        bounded = np.vstack([Uf, Yf]) if p.y_max else Uf
        gain = bounded @ np.hstack([inverse[:, len(H) :], pull])
        P = np.linalg.inv(bounded @ inverse[:, : len(H)] @ bounded.T)
        lower, upper = (np.full(len(Uf), side) for side in p.u_bounds or (-np.inf, np.inf))
        q, A, n = np.zeros(len(P)), np.empty((0, len(P))), len(P)
        if p.y_max:  # variables (δu, δy, s), and rows δy − s
            m, wide = len(Yf), np.full(len(Yf), np.inf)
            P, q = block_diag(P, np.diag(slack_curvature(p, data))), np.append(q, np.full(m, p.price / 2))
            A = np.hstack([np.zeros((m, len(Uf))), np.eye(m), -np.eye(m)])
            lower, upper = np.r_[lower, -wide, np.zeros(m), -wide], np.r_[upper, wide, wide, np.full(m, p.y_max)]
            gain = np.vstack([gain, np.zeros_like(gain[-m:]), gain[n - m :]])
        model = daqp.Model()
        model.setup((P + P.T) / 2, q, A, upper.copy(), lower.copy())

        def policy(u_ini, y_ini, y, y_ref):
            best = gain.dot(np.concatenate((u_ini, y_ini, y_ref), axis=None))
            if not p.y_max and (not p.u_bounds or np.abs(best).max() <= p.u_bounds[1]):
                return best[:n_u]
            model.update(bupper=upper - best, blower=lower - best)
            return best[:n_u] + model.solve()[0][:n_u]

        return policy

    return set_up


def textbook(p):
    """The problem in g, compiled once by cvxpy with parameters, and solved by OSQP from a warm start."""
    import cvxpy as cp

    def set_up(data):
        Up, Uf, Yp, Yf = blocks(p, data)
        g, u, y, sigma = (cp.Variable(size) for size in (Uf.shape[1], len(Uf), len(Yf), len(Yp)))
        parameters = u_ini, y_ini, y_ref = [cp.Parameter(len(part)) for part in (Up, Yp, Yf)]
        terms = (p.Q, y - y_ref), (p.R, u), (p.lambda_g, g), (p.lambda_y, sigma)
        cost = sum(weight * cp.sum_squares(term) for weight, term in terms)
        constraints = [Up @ g == u_ini, Yp @ g == y_ini + sigma, Uf @ g == u, Yf @ g == y]
        if p.u_bounds:
            constraints += [p.u_bounds[0] <= u, u <= p.u_bounds[1]]
        if p.y_max:
            s = cp.Variable(len(Yf), nonneg=True)
            cost += p.price * cp.sum(s) + slack_curvature(p, data) @ cp.square(s)
            constraints.append(y <= p.y_max + s)
        problem = cp.Problem(cp.Minimize(cost), constraints)

        def policy(u_past, y_past, y_now, reference):
            for parameter, value in zip(parameters, (u_past, y_past, np.tile(reference, p.horizon)), strict=True):
                parameter.value = value.ravel()
            problem.solve(cp.OSQP, warm_start=True)
            return u.value[: u_past.shape[1]]

        policy(data.u[: p.t_ini], data.y[: p.t_ini], None, p.y_ref[0])  # compiles it
        return policy

    return set_up


def deepctools(p):
    import deepctools as library

    if p.y_max:
        raise Unable("has no soft bounds")

    def set_up(data):
        (n_u, n_y), limits = (data.u.shape[1], data.y.shape[1]), {}
        if p.u_bounds:
            limits["ineqconidx"] = {"u": list(range(n_u))}
            limits["ineqconbd"] = {"lbu": np.full(n_u, p.u_bounds[0]), "ubu": np.full(n_u, p.u_bounds[1])}
        sizes = n_y * p.horizon, n_u * p.horizon, len(data) - p.t_ini - p.horizon + 1, n_y * p.t_ini
        weights = [w * np.eye(size) for w, size in zip((p.Q, p.R, p.lambda_g, p.lambda_y), sizes, strict=True)]
        tool = library.deepctools(
            n_u, n_y, len(data), p.t_ini, p.horizon, data.u, data.y, *weights, sp_change=True, svd=True, **limits
        )
        tool.init_RDeePCsolver("u", {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0})
        u_ref = np.zeros((n_u * p.horizon, 1))
        return lambda u_ini, y_ini, y, y_ref: tool.solver_step(
            u_ini.reshape(-1, 1), y_ini.reshape(-1, 1), u_ref, np.tile(y_ref, p.horizon)[:, None]
        )[0][:n_u]

    return set_up


def direct_data_driven_mpc(p):
    """Its robust scheme is our problem once the slack on the future outputs is bounded by 0."""
    from direct_data_driven_mpc import lti_data_driven_mpc_controller as library

    if p.y_max:
        raise Unable("has no output bounds")
    if p.horizon < 2 * p.t_ini:
        raise Unable("needs horizon ≥ 2 t_ini")

    def set_up(data):
        n_u, n_y = data.u.shape[1], data.y.shape[1]
        u_ref = np.zeros((n_u, 1))
        ctrl = library.LTIDataDrivenMPCController(
            *(p.t_ini, n_u, n_y, data.u, data.y, p.horizon),
            *(p.Q * np.eye(n_y * p.horizon), p.R * np.eye(n_u * p.horizon), u_ref, np.zeros((n_y, 1))),
            eps_max=1.0,
            lamb_alpha=p.lambda_g,
            lamb_sigma=p.lambda_y,
            U=np.tile(p.u_bounds, (n_u, 1)),
            c=0.0,
            controller_type=library.LTIDataDrivenMPCType.ROBUST,
            use_terminal_constraints=False,
        )

        def policy(u_ini, y_ini, y, y_ref):
            ctrl.set_past_input_output_data(u_ini.reshape(-1, 1), y_ini.reshape(-1, 1))
            ctrl.set_input_output_setpoints(u_ref, y_ref[:, None])
            ctrl.update_and_solve_data_driven_mpc()
            return ctrl.get_optimal_control_input_at_step(0)

        return policy

    return set_up


CONTENDERS = {
    "floor": floor,
    "fedctrl solve, daqp": partial(ours, "daqp", False),
    "fedctrl step, daqp": partial(ours, "daqp", True),
    "fedctrl solve, proxqp": partial(ours, "proxqp", False),
    "fedctrl solve, qpsolvers osqp": partial(ours, "osqp", False),
    "cvxpy, OSQP": textbook,
    "deepctools": deepctools,
    "direct-data-driven-mpc": direct_data_driven_mpc,
}
