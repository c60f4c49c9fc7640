"""Record what robustreg 0.2 gave, and save its files. Run it only to add a scenario, from outside the repository:

PYTHONPATH=<a build of commit 7c02e78>:<repository>/tests MPLBACKEND=Agg python -m released.record_second

A result that was saved before its standard errors were computed makes its refits when it is opened. With absorbed
effects they stop early, and the sixth digit depends on the BLAS kernel, in 0.2 as now. With the argument ``kernel``,
the script writes only what 0.2 reads from that file under the kernel that OPENBLAS_CORETYPE names.
"""

import os
import pickle
import sys
import warnings
from pathlib import Path

import robustreg as rr
from released import additions, figures, interface
from released.record import FAMILIES

SCRIPT = "tests/released/record_second.py"
RELEASE = {"robustreg": "0.2.0", "commit": "7c02e78"}
RECORDED = figures.RECORDED / "0.2"
FILES = Path(__file__).parents[1] / "fixtures" / "format3" / "more"
SCENARIOS = [scenario for family in (*FAMILIES, additions.family) for scenario in family.scenarios]
OBJECTS = interface.OBJECTS | {"anova/QuantileProcess": additions.fit_process}


def saved_paths(name):
    return [FILES / f"{name}{ending}.pkl" for ending in ("-fresh", "", "-no-data")]


def record_kernel():
    kernel = os.environ["OPENBLAS_CORETYPE"]
    res = rr.load(saved_paths("anova-panel")[0])
    found = figures.named_figures("format3/anova-panel/saved", additions.saved_figures(res))
    figures.write(FILES / f"expected-{kernel.lower()}.json", found, SCRIPT, RELEASE | {"kernel": kernel})


def save_files():
    """Write the files, and return what 0.2 reads from them."""
    found = {}
    for name, fit in additions.SAVED.items():
        fresh, used, stripped = saved_paths(name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = fit()
            res.save(fresh)
            notes = res.summary().notes
        res.save(used)
        res.save(stripped, remove_data=True)
        found |= figures.named_figures(f"format3/{name}/saved", additions.saved_figures(rr.load(fresh)))
        found[f"format3/{name}/warnings"] = [str(each.message) for each in caught if str(each.message) in notes]
    for name, (make, ask) in additions.PICKLED.items():
        path = FILES / f"plain-{name}.pkl"
        path.write_bytes(pickle.dumps(make(), protocol=4))
        found |= figures.named_figures(f"format3/{name}/plain", {"value": ask(pickle.loads(path.read_bytes()))})
    return found


def main():
    if rr.__version__ != "0.2.0" or hasattr(rr.RobustregWarning, "code"):
        raise SystemExit(f"{rr.__file__} is not robustreg 0.2: put a build of commit 7c02e78 first on PYTHONPATH")
    warnings.simplefilter("ignore")
    if sys.argv[1:] == ["kernel"]:
        record_kernel()
        return
    RECORDED.mkdir(exist_ok=True)
    FILES.mkdir(exist_ok=True)
    found = {name: value for scenario in SCENARIOS for name, value in scenario.figures().items()}
    without_wording = {name: value for name, value in found.items() if "/text/" not in name}
    figures.write(RECORDED / "figures.json", without_wording, SCRIPT, RELEASE)
    described = {name: interface.describe(make()) for name, make in OBJECTS.items()}
    figures.write(RECORDED / "interface.json", described, SCRIPT, RELEASE)
    figures.write(FILES / "expected.json", save_files(), SCRIPT, RELEASE)


if __name__ == "__main__":
    main()
