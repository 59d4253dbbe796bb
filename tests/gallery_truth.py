"""The gallery's equations in plain NumPy and SciPy, with nothing from the package.

Each solver returns the fields at the last time. Its argument `k` multiplies the nonlinear or
coupling term, so that `k=0` shows what a run that lost this term would give.
"""

import numpy as np
from numpy import cos, cosh, exp, pi, sin
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

# A ghost cell is the edge cell times one of these.
FLAT, ZERO = (1, 1), (-1, -1)
PUT = (1, -1)


class Line:
    """Points and central differences on a periodic axis, or between two ghost cells."""

    def __init__(self, start, stop, size, ghosts=None):
        self.h = h = (stop - start) / size
        self.x = start + h * (np.arange(size) + (0.5 if ghosts else 0))
        up, down = np.eye(size, k=1), np.eye(size, k=-1)
        if ghosts:
            down[0, 0], up[-1, -1] = ghosts
        else:
            down[0, -1] = up[-1, 0] = 1
        self.d1, self.d2 = (up - down) / (2 * h), (up + down - 2 * np.eye(size)) / h**2
        self.plane = np.meshgrid(self.x, self.x, indexing="ij")

    def laplace(self, u):
        return self.d2 @ u + u @ self.d2.T


def integrate(rate, initial, end, method="RK45"):
    """Integrate in time adaptively, far more closely than any case's own steps."""
    initial = np.array(initial)

    def flat(t, u):
        return np.ravel(rate(u.reshape(initial.shape)))

    found = solve_ivp(flat, (0, end), initial.ravel(), method, [end], rtol=1e-7, atol=1e-9)
    return found.y.reshape(initial.shape)


def forward_euler(rate, u, tau, steps):
    for _ in range(steps):
        u = u + tau * rate(u)
    return u


def kpz(k=1):
    s = Line(-2.5, 2.5, 32)
    f = forward_euler(lambda f: (s.d2 @ f + k * (s.d1 @ f) ** 2) / 2, exp(-(s.x**2)), 0.02, 200)
    return {"f": f}


def buckmaster(k=1):
    s = Line(-pi, pi, 32)
    f = forward_euler(lambda f: s.d2 @ f**4 + k * s.d1 @ f**3, (2 - sin(s.x)) / 3, 0.008, 250)
    return {"f": f}


def put(size, assets, a, rho=0.0):
    """Ten backward Euler steps from maturity, with the variances taken from the step before."""
    s = Line(-np.log(135), np.log(135), size, PUT)

    def along(matrix):
        eye = sparse.eye(size)
        pair = sparse.kron(matrix, eye, "csr"), sparse.kron(eye, matrix, "csr")
        return pair if assets == 2 else [sparse.csr_matrix(matrix)]

    slopes, gammas, identity = along(s.d1), along(s.d2 - s.d1), sparse.eye(size**assets)
    linear = 0.3 * (identity - sum(slopes)) - rho * 0.04 * slopes[0] @ slopes[-1]
    value = np.maximum(50 - exp(s.plane if assets == 2 else [s.x]).sum(axis=0), 0).ravel()
    for elapsed in 0.3 * np.arange(1, 11):
        variances = [0.04 * (1 + exp(0.3 * elapsed) * a**2 * (g @ value)) for g in gammas]
        spread = sum(sparse.diags(v / 2) @ g for v, g in zip(variances, gammas, strict=True))
        value = spsolve((identity + 0.3 * (linear - spread)).tocsc(), value)
    return {"V": value.reshape((size,) * assets)}


def black_scholes(k=1):
    return put(128, 1, 0.1 * k)


def mirrored_black_scholes(k=1):
    """The same steps on the reflected axis, each by least squares over the modes below 64."""
    s = Line(-np.log(135), 3 * np.log(135), 256)
    phases = 2 * pi * np.outer(np.arange(256), np.arange(64)) / 256
    basis = np.linalg.qr(np.c_[cos(phases), sin(phases[:, 1:])])[0]
    payoff = np.maximum(50 - exp(s.x[:128] + s.h / 2), 0)
    value, gamma = basis @ basis.T @ np.r_[payoff, payoff[::-1]], s.d2 - s.d1
    for elapsed in 0.3 * np.arange(1, 11):
        variance = 0.04 * (1 + k * exp(0.3 * elapsed) * 0.1**2 * (gamma @ value))
        step = np.eye(256) + 0.3 * (0.3 * (np.eye(256) - s.d1) - variance[:, None] / 2 * gamma)
        value = basis @ np.linalg.lstsq(step @ basis, value)[0]
    return {"V": value[:128]}


def black_scholes_2d():
    return put(32, 2, 0)


def nonlinear_black_scholes_2d(k=1):
    return put(64, 2, 0.1 * k, rho=0.5)


def heat():
    x = Line(0, 1, 64, ZERO).x
    return {"u": exp(-2 * x) * cos(8 * 0.5 - 2 * x)}


def burgers(k=1):
    s = Line(0, 2 * pi, 64)
    return {"u": integrate(lambda u: 0.1 * s.d2 @ u - k * u * (s.d1 @ u), sin(s.x), 1.5)}


def sin_gradient(k=1):
    """With `k=0` the sine is replaced by its tangent at 0."""
    s = Line(0, 2 * pi, 64)

    def rate(u):
        return 0.1 * s.d2 @ u + k * sin(s.d1 @ u) + (1 - k) * s.d1 @ u

    return {"u": integrate(rate, 2 * sin(s.x), 1)}


def brusselator(k=1):
    s = Line(0, 12, 32, FLAT)
    x, y = s.plane

    def rate(fields):
        u, v = fields
        reaction = k * u**2 * v - 3 * u
        return 0.1 * s.laplace(u) + 1 - u + reaction, s.laplace(v) - reaction

    u, v = integrate(rate, [1 + exp(-((x - 4) ** 2) - (y - 5) ** 2), 3 + 0 * x], 6)
    return {"u": u, "v": v}


def kdv(k=1):
    s = Line(-16, 16, 128)
    initial = 0.5 / cosh((s.x + 2) / 2) ** 2
    return {"u": integrate(lambda u: -6 * k * u * (s.d1 @ u) - s.d1 @ (s.d2 @ u), initial, 4)}


def cahn_hilliard(k=1):
    s = Line(0, 8 * pi, 32)
    x, y = s.plane
    initial = 0.2 * (cos(x / 2) * cos(y / 4) + sin(x / 4 + 3 * y / 4) + cos(3 * x / 4 - y / 2))
    return {"u": integrate(lambda u: s.laplace(k * u**3 - u - s.laplace(u)), initial, 15)}


def kuramoto_sivashinsky(k=1):
    s = Line(0, 32 * pi, 128)
    linear, initial = -s.d2 - s.d2 @ s.d2, cos(s.x / 16) * (1 + sin(s.x / 16))
    return {"u": integrate(lambda u: linear @ u - k * u * (s.d1 @ u), initial, 30)}


def gross_pitaevskii(k=1):
    s = Line(-4 * pi, 4 * pi, 256)
    kinetic = sparse.csr_matrix(s.d2 / 2)
    initial = exp(1j * s.x) / cosh(s.x + 2)
    return {"psi": integrate(lambda z: 1j * (kinetic @ z + k * abs(z) ** 2 * z), initial, 3)}


def schrodinger_poisson(k=1):
    s = Line(-pi, pi, 64)
    green = np.linalg.pinv(s.d2, 1e-10)

    def rate(z):
        return 1j * (s.d2 @ z / 2 - k * (green @ (4 * abs(z) ** 2)) * z)

    return {"psi": integrate(rate, np.sqrt(1 + 0.3 * cos(s.x)) + 0j, 1)}


def maxwell(k=1):
    zero, flat = Line(0, 1, 64, ZERO), Line(0, 1, 64, FLAT)
    x, y = zero.plane

    def rate(fields):
        e, hx, hy = fields
        return flat.d1 @ hy - k * hx @ flat.d1.T, -e @ zero.d1.T, zero.d1 @ e

    initial = [exp(-60 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)), 0 * x, 0 * x]
    return dict(zip(("E", "Hx", "Hy"), integrate(rate, initial, 0.6), strict=True))


def calabi(k=1):
    s = Line(0, 2 * pi, 16)
    x, y = s.plane

    def rate(u):
        return -exp(-k * u) * s.laplace(exp(-k * u) * s.laplace(u)) / 2

    return {"u": integrate(rate, 0.6 * cos(x) + 0.4 * sin(x + y), 1, "LSODA")}


def navier_stokes(k=1):
    s = Line(0, 2 * pi, 64)
    x, y = s.plane
    symbol = -np.fft.fft(s.d2[0]).real
    symbol = symbol[:, None] + symbol
    symbol[0, 0] = np.inf

    def rate(w):
        psi = np.fft.ifft2(np.fft.fft2(w) / symbol).real
        return 0.02 * s.laplace(w) + k * ((s.d1 @ psi) * (w @ s.d1.T) - (psi @ s.d1.T) * (s.d1 @ w))

    return {"w": integrate(rate, 2 * cos(2 * y) + 0.5 * cos(x) + 0.3 * sin(x + y), 4)}


def diffusion_3d():
    """The solution is a product of three one-dimensional ones."""

    def factor(ghosts, centre):
        s = Line(-1, 1, 16, ghosts)
        return integrate(lambda u: s.d2 @ u, exp(-16 * (s.x - centre) ** 2), 0.1)

    return {"u": np.einsum("i,j,k", factor(ZERO, 0.3), factor(FLAT, 0.3), factor(None, 0))}


def string():
    """Each sine mode of the grid swings at its own frequency."""
    x, k = (np.arange(256) + 0.5) / 256, np.pi * np.arange(1, 256)
    modes, frequencies = np.sin(np.outer(x, k)), 512 * np.sin(k / 512)
    heights = (0.3 + 0.4 * x - 0.04 * np.log(2 * np.cosh((x - 0.3) / 0.04))) @ modes / 128
    return {
        "u": modes @ (heights * np.cos(0.8 * frequencies)),
        "u_t": -modes @ (heights * frequencies * np.sin(0.8 * frequencies)),
    }
