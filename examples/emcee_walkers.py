"""Run emcee until each posterior mean is known to within 0.05 posterior standard deviations."""

import emcee
import numpy as np

import jaxstop as js

WALKERS = 32
rng = np.random.default_rng(0)
x = np.linspace(0, 1, 50)
y = 2 * x + 1 + 0.3 * rng.normal(size=50)


def log_posterior(lines):
    slope, intercept = lines.T[:, :, None]
    return -0.5 * (((y - slope * x - intercept) / 0.3) ** 2).sum(1)


sampler = emcee.EnsembleSampler(WALKERS, 2, log_posterior, vectorize=True)
start = emcee.State(
    rng.normal(size=(WALKERS, 2)), random_state=np.random.RandomState(0).get_state()
)

# Each step gives an array of shape (walkers, parameters). Each walker counts as one chain.
monitor = js.Monitor(eps=0.05, relative="sd", chains=WALKERS, warmup=200)
for state in sampler.sample(start, iterations=100_000):
    monitor.update(state.coords)
    if monitor.done:
        break

print(f"{sampler.iteration:,} steps; exact means {np.polyfit(x, y, 1).round(3)}")
for name, estimate in zip(["slope", "intercept"], monitor.estimate, strict=True):
    print(f"{name}: {estimate}")

# emcee stores its draws with shape (steps, walkers, parameters), but `summary` expects the chains
# on the first axis.
print(js.summary({"line": sampler.get_chain().swapaxes(0, 1)}, warmup=200))
