"""The NIM finds a cell's own inputs, where the STC and the GQM find mixtures of them."""

from reproducing import cosines, fit, scores, sheet, sized

import subunits as su

from measures.papers import as_published

figure, axes = sheet(3, 4)
for row, noise in zip(axes, ("gaussian", "student"), strict=False):
    rec = su.datasets.on_off(**sized({}, {"duration": 60}), noise=noise)
    sizes = {"excitatory": 2, "suppressive": 0, "history": 0, "window": 1.0}
    fits = {name: fit(name, rec, **sizes) for name in ("stc", "gqm")}
    fits["nim"] = fit("nim", rec, **sizes, **as_published("nim"))
    scores(f"ON-OFF cell, {noise} noise", fits, row[3])
    for ax, (name, fitted) in zip(row, fits.items(), strict=False):
        print(f"  {name}: cosines {cosines(rec, fitted.model.filters())}")
        for index in range(fitted.model.bank.count):
            su.plots.time_course(fitted.model, index, ax=ax).set_title(name)

rec = su.datasets.v1(**sized({}, {"duration": 30}))
sizes = {"excitatory": sized(6, 2), "suppressive": 0, "history": 0, "effort": "quick"}
sizes |= sized({}, {"window": 0.1})
fits = {name: fit(name, rec, **sizes) for name in ("stc", "gqm", "nim")}
scores("Simulated V1 cell", fits, axes[2, 3])
for ax, (name, fitted) in zip(axes[2], fits.items(), strict=False):
    print(f"  {name}: cosines {cosines(rec, fitted.model.filters())}")
    su.plots.filter_image(fitted.model, 1, ax=ax).set_title(name)
figure.savefig("mcfarland2013.png")
