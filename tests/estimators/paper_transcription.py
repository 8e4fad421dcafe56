"""The paper's algorithms, written out slowly and literally, in the user's units.

Nothing here comes from the package. A pool is a dict of arrays with "A", "fold" and, as needed,
"Y", "X". Weights are a list: target labeled, target unlabeled, then each source's labeled rows.
"""

import numpy as np
from cvxopt import matrix, solvers
from numpy.linalg import inv
from scipy.stats import norm
from sklearn.base import clone


def fit_nuisances(unlabeled, sources, regressor, classifier):
    """Give m[l][k] and w[l][k], each trained on fold k."""
    m, w = [], []
    for labeled, everyone in sources:
        m.append([])
        w.append([])
        for k in (0, 1):
            train = labeled["fold"] == k
            m[-1].append(clone(regressor).fit(labeled["X"][train], labeled["Y"][train]).predict)
            own, other = (
                everyone["X"][everyone["fold"] == k],
                unlabeled["X"][unlabeled["fold"] == k],
            )
            fit = clone(classifier).fit(np.vstack([own, other]), [0] * len(own) + [1] * len(other))
            factor = len(own) / len(other)
            w[-1].append(
                lambda x, f=fit, c=factor: c * f.predict_proba(x)[:, 1] / f.predict_proba(x)[:, 0]
            )
    return m, w


def mean(pool, weights, values, fold=None):
    """The empirical operator, with its weights normalised within the fold."""
    rows = [i for i in range(len(weights)) if fold is None or pool["fold"][i] == fold]
    return sum(weights[i] * values(i) for i in rows) / sum(weights[i] for i in rows)


def estimate(target, unlabeled, sources, m, w, weights):
    """Give Σ, B and V."""
    size = len(sources)
    a0, y0, au = target["A"], target["Y"], unlabeled["A"]
    on_pool = [[m[j][k](unlabeled["X"]) for k in (0, 1)] for j in range(size)]
    sigma = mean(unlabeled, weights[1], lambda i: np.outer(au[i], au[i]))
    sigmas = [mean(unlabeled, weights[1], lambda i: np.outer(au[i], au[i]), k) for k in (0, 1)]
    beta0 = inv(a0.T @ a0) @ a0.T @ y0
    step = inv(au.T @ au / len(au)) @ mean(
        target, weights[0], lambda i: a0[i] * (y0[i] - a0[i] @ beta0)
    )

    def weighted_residuals(j, trained_on):
        source = sources[j][0]
        return w[j][trained_on](source["X"]) * (source["Y"] - m[j][trained_on](source["X"]))

    def mu(j, k):
        source, r = sources[j][0], weighted_residuals(j, 1 - k)
        plug_in = mean(unlabeled, weights[1], lambda i: au[i] * on_pool[j][1 - k][i], k)
        return plug_in + mean(source, weights[2 + j], lambda i: source["A"][i] * r[i], k)

    mus = [[mu(j, k) for k in (0, 1)] for j in range(size)]
    library = np.column_stack([beta0 + step, *(inv(sigma) @ (a + b) / 2 for a, b in mus)])

    def theta_target(k):
        gram = mean(target, weights[0], lambda i: np.outer(a0[i], a0[i]), 1 - k)
        half = inv(gram) @ mean(target, weights[0], lambda i: a0[i] * y0[i], 1 - k)
        return mean(
            target,
            weights[0],
            lambda i: (y0[i] - a0[i] @ half) ** 2 * a0[i] @ inv(sigma) @ a0[i],
            k,
        )

    def theta_source(j, k):
        a, r, precision = sources[j][0]["A"], weighted_residuals(j, 1 - k), inv(sigmas[1 - k])
        return mean(sources[j][0], weights[2 + j], lambda i: r[i] ** 2 * a[i] @ precision @ a[i], k)

    def theta_shared(j, other, k):
        precision = inv(sigmas[1 - k])

        def delta(c, i):
            centred = np.outer(au[i], au[i]) - sigmas[1 - k]
            return (
                au[i] * on_pool[c][1 - k][i] - mus[c][1 - k] - centred @ precision @ mus[c][1 - k]
            )

        return mean(unlabeled, weights[1], lambda i: delta(j, i) @ precision @ delta(other, i), k)

    v = np.zeros((size + 1, size + 1))
    for k in (0, 1):
        v[0, 0] += theta_target(k) / 2 / len(a0)
        for j in range(size):
            v[j + 1, j + 1] += theta_source(j, k) / 2 / len(sources[j][0]["A"])
            for other in range(size):
                v[j + 1, other + 1] += theta_shared(j, other, k) / 2 / len(au)
    values, vectors = np.linalg.eigh((v + v.T) / 2)
    return sigma, library, vectors @ np.diag(np.maximum(values, 0)) @ vectors.T


def solve_weights(v, gamma_matrix, penalty):
    """Minimise γᵀVγ + λ(γ − e₀)ᵀΓ(γ − e₀) on the simplex."""
    size, scale = len(v), v[0, 0]
    solution = solvers.qp(
        matrix(2 * (v + penalty * gamma_matrix) / scale),
        matrix(-2 * penalty * gamma_matrix[:, 0] / scale),
        matrix(-np.eye(size)),
        matrix(np.zeros(size)),
        matrix(np.ones((1, size))),
        matrix(1.0),
        options={"show_progress": False, "abstol": 1e-11, "reltol": 1e-13, "feastol": 1e-11},
    )
    return np.ravel(solution["x"])


def screened_union(original, draws, penalty, variance_of):
    """Give γ̂, the draws kept, and each coefficient's hull at α₁ = .01 and α₂ = .04."""
    sigma, library, v = original
    gamma_matrix = library.T @ sigma @ library
    gamma = solve_weights(v, gamma_matrix, penalty)
    delta = gamma - np.eye(len(v))[0]
    u = np.array(
        [(vm - v) @ gamma + penalty * (b.T @ s @ b - gamma_matrix) @ delta for s, b, vm in draws]
    )
    kept = np.abs(u / u.std(axis=0, ddof=1)).max(axis=1) <= norm.ppf(1 - 0.01 / (2 * len(v)))
    candidates = [solve_weights(vm, b.T @ s @ b, penalty) for s, b, vm in draws]
    candidates = [gamma, *(g for g, keep in zip(candidates, kept, strict=True) if keep)]
    limits = []
    for a in np.eye(len(sigma)):
        centers = np.array([a @ library @ g for g in candidates])
        half = norm.ppf(0.98) * np.sqrt([g @ variance_of(a) @ g for g in candidates])
        limits.append([(centers - half).min(), (centers + half).max()])
    return gamma, kept, np.array(limits)
