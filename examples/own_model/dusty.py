"""Standard candles behind dust: m = mu + scatter + an exponential extinction of mean `dust`."""

import numpy as np
from scipy import stats

import tauprobe


class Dusty(tauprobe.Model):
    populations = ("Ia",)
    required = ("m",)
    dimensions = 2

    def __init__(self, sigma: float = 0.1) -> None:
        self.sigma = sigma
        self.parameters = (
            tauprobe.Parameter("mu", 0.0, scale=sigma),
            tauprobe.Parameter("dust", 0.2, scale=0.08, lower=0.01, primary=False),
        )

    def draw(self, population, uniform, theta):
        mu, dust = theta
        m = stats.norm.ppf(uniform[:, 0], mu, self.sigma) - dust * np.log(uniform[:, 1])
        return {"m": m}, np.ones(len(m))

    def log_density(self, population, objects, theta):
        mu, dust = theta
        return stats.exponnorm.logpdf(objects["m"], dust / self.sigma, mu, self.sigma)
