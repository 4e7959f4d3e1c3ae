"""The paper's formulas as they are printed, with dense matrices and loops."""

import numpy as np

from tests.support import GLM_LINKS, dummies, dummy_glm


class Plain:
    """Every quantity at a given β, on rows that are not perfectly classified."""

    def __init__(self, df, columns, effects, link, beta, bandwidth):
        self.df, self.effects, self.bandwidth = df.reset_index(drop=True), effects, bandwidth
        self.X, self.beta, self.link = df[columns].to_numpy(float), np.asarray(beta), GLM_LINKS[link]
        offset = self.X @ self.beta
        glm = dummy_glm(df, [], effects, link, offset=offset)
        self.eta = glm.model.exog @ glm.params + offset
        F, f = self.link.inverse(self.eta), self.link.inverse_deriv(self.eta)
        self.H = f / (F * (np.exp(-np.exp(self.eta)) if link == "cloglog" else 1 - F))
        self.omega, self.dl = self.H * f, self.H * (df.y.to_numpy() - F)
        self.d2F = derivative(self.link.inverse_deriv, self.eta)
        D = dummies(df, effects)
        self.P = D @ np.linalg.solve(D.T * self.omega @ D, D.T * self.omega)
        self.MX = self.X - self.P @ self.X
        self.W = self.MX.T * self.omega @ self.MX
        self.score = self.MX.T @ self.dl

    def over_levels(self, own, spectral):
        """Σ over effects and levels of (Σ own + 2 Σₗ τ Σ ∂l(t − l) spectral(t)) / Σω, the last for units only."""
        total = 0
        for effect in self.effects:
            for rows in self.df.groupby(effect).indices.values():
                numerator, at = own[rows].sum(axis=0), dict(zip(self.df.t[rows], rows))
                for lag in range(1, self.bandwidth + 1) if effect == "id" else ():
                    tau = len(rows) / (len(rows) - lag) if len(rows) > lag else 1
                    numerator += (
                        2 * tau * sum(self.dl[at[t - lag]] * spectral[r] for t, r in at.items() if t - lag in at)
                    )
                total += numerator / self.omega[rows].sum()
        return total

    def bias(self):
        return -self.over_levels((self.H * self.d2F)[:, None] * self.MX, self.omega[:, None] * self.MX) / 2

    def ape(self, delta, n):
        """The uncorrected APE, its bias, Δ and Γ, for `delta(beta, effects)` of shape (rows, effects)."""
        pi = self.eta - self.X @ self.beta
        d1 = derivative(lambda v: delta(self.beta, v), pi)
        d2 = derivative(lambda v: derivative(lambda u: delta(self.beta, u), v), pi)
        psi = -d1 / self.omega[:, None]
        own, spectral = (self.H * self.d2F)[:, None] * (self.P @ psi) + d2, -self.omega[:, None] * (psi - self.P @ psi)
        steps = np.eye(len(self.beta))
        d_beta = np.array([derivative(lambda h, e=e: delta(self.beta + h * e, pi).sum(axis=0), 0.0) for e in steps])
        gamma = (self.MX @ np.linalg.solve(self.W, d_beta - (self.P @ self.X).T @ d1) - self.P @ psi) * self.dl[:, None]
        return (
            delta(self.beta, pi).sum(axis=0) / n,
            self.over_levels(own, spectral) / (2 * n),
            delta(self.beta, pi),
            gamma,
        )


def derivative(function, at, h=2e-3):
    return (8 * (function(at + h) - function(at - h)) - function(at + 2 * h) + function(at - 2 * h)) / (12 * h)
