"""Run benchmarks, on one thread, and print their tables as Markdown."""

import argparse
import importlib
import os
import pkgutil
from pathlib import Path


def main() -> None:
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[variable] = "1"
    here = Path(__file__).parent
    groups = [group.name for group in pkgutil.iter_modules([str(here)]) if group.ispkg]
    known = [f"{group}.{module.name}" for group in groups for module in pkgutil.iter_modules([str(here / group)])]
    known = [name for name in known if "._" not in name]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"a group or one of: {', '.join(known)}; default: all")
    parser.add_argument("--quick", action="store_true", help="few trials, to see that it runs")
    parser.add_argument("--plots", type=Path, default=Path("docs/img"), metavar="DIR", help="where plots are saved")
    options = parser.parse_args()
    if unknown := set(options.names) - {*known, *groups}:
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    options.plots.mkdir(parents=True, exist_ok=True)
    for name in known:
        if not options.names or {name, name.split(".")[0]} & set(options.names):
            print(f"\n## {name}\n", flush=True)
            importlib.import_module(f"benchmarks.{name}").run(quick=options.quick, plots=options.plots)


if __name__ == "__main__":
    main()
