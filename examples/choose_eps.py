"""How large should eps be? Compare levels by the log evidence of what was observed.

The model is y' = sin(4 pi t) + y^2, and the noise stands for doubt about its last term. Both observations
come from equations in which that term is different. One observation says little: log evidences that differ
by less than 1 are a weak preference. Those of independent observations add up.

Usage: python examples/choose_eps.py [draws]
"""

import sys

import hjsampler as hj

LEVELS = (1e-3, 5e-3, 3e-2, 1e-1)
# The true term, and the y(1) that it leads to from y(0) = 0.05 and y(0) = -0.1.
OBSERVED = {"3 y^2": 0.14964808, "1.5 y (1 - y)": -0.19528107}


def main(draws: int = 10_000) -> dict[float, hj.Posterior]:
    problem = hj.load_problem("nonlinear_ode")
    posteriors, evidence = {}, {}
    for eps in LEVELS:
        score = hj.solve(problem.with_eps(eps), "grid")
        posterior = hj.sample(score, list(OBSERVED.values()), num_samples=draws, reweight=True, seed=0)
        assert posterior.log_evidence is not None  # reweight=True provides it
        posteriors[eps], evidence[eps] = posterior, posterior.log_evidence.tolist()

    for row, (term, y) in enumerate(OBSERVED.items()):
        best = max(LEVELS, key=lambda eps: evidence[eps][row])
        print(f"y(1) = {y:.4f}, from the true term {term}")
        for eps in LEVELS:
            print(f"  eps {eps:<6g} log evidence {evidence[eps][row]:6.3f}{'  best' * (eps == best)}")
        hj.plot_side_by_side(posteriors, f"outputs/choose_eps_{row}.png", observation=row)
        print(f"Picture: outputs/choose_eps_{row}.png")
    return posteriors


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
