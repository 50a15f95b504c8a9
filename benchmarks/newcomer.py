"""Prints the seconds that each of a newcomer's first calls takes. It imports nothing early."""

import json
from time import perf_counter

if __name__ == "__main__":
    stamps = {"start": perf_counter()}
    import jax  # noqa: F401

    stamps["`import jax`"] = perf_counter()
    import nmjax as nm

    stamps["Then `import nmjax`"] = perf_counter()
    bath = nm.fit(nm.Ohmic(T=0.5, alpha=0.157, wc=1.0, s=1.5), t_max=100)
    stamps["First `fit`"] = perf_counter()
    couplings, ts = [nm.Coupling([[1, 0], [0, -1]], bath)], [t / 10 for t in range(1000)]
    for method in (nm.Redfield(), nm.Cumulant()):
        nm.solve(
            [[0.5, 0.5], [0.5, -0.5]], couplings, [1, 0], ts, method
        ).states.block_until_ready()
        stamps[f"First `solve`, {method.name}"] = perf_counter()
    names, times = list(stamps), list(stamps.values())
    print(json.dumps({name: times[i + 1] - times[i] for i, name in enumerate(names[1:])}))
