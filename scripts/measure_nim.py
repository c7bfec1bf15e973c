"""The NIM family's figures in docs/results.md: python scripts/measure_nim.py [row ...]."""

from measuring import run, share_of_truth, test_score, train, worst_cosine

import subunits as su


def v1() -> None:
    fit, rec = train("model=nim data=v1"), su.datasets.v1()
    print(f"worst cosine {worst_cosine(fit, rec):.3f}, {share_of_truth(fit, rec):.1%} of the truth")


def on_off() -> None:
    for seed in range(10):
        rec = su.datasets.on_off(seed=seed)
        fits = {name: su.fit(name, rec, seed=seed) for name in ("nim", "gqm", "ln")}
        scores = ", ".join(f"{name} {test_score(fit):.3f}" for name, fit in fits.items())
        print(
            f"seed {seed}: worst cosine {worst_cosine(fits['nim'], rec):.4f}; {scores}", flush=True
        )


def rust2005() -> None:
    train("model=nim data=rust2005 model.history=0")
    train("model=gqm data=rust2005 model.history=0 model.excitatory=4 model.suppressive=6")


def butts2011() -> None:
    for seed in range(4):
        train(f"model=nim data=butts2011 seed={seed}")


if __name__ == "__main__":
    run(v1, on_off, rust2005, butts2011)
