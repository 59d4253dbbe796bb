"""The `qvpde` command, which lists and solves the gallery's cases."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import qiskit_qvpde as qv

from . import gallery
from ._errors import EvolutionError, InputError, QVPDEError, QVPDEWarning
from .gallery._case import closed_form_of
from .gallery._catalog import RECIPES

_IONQ_NAME = re.compile(r"(ionq_)?(simulator|qpu\.[\w.-]+)")
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", QVPDEWarning)
            # qiskit-ionq advises on a transpiler setting that a run from here never uses.
            warnings.filterwarnings("ignore", "Transpiler default optimization_level")
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            options.command(options)
    except QVPDEError as error:
        _tell(f"error: {error}")
        return _MISUSED if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt:
        _tell(f"interrupted. {_how_to_resume(options)}")
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qvpde", description="Solve PDEs variationally.")
    parser.add_argument("--version", action="version", version=f"qvpde {version('qiskit-qvpde')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    listing = commands.add_parser("list", help="name the cases that can be solved")
    listing.set_defaults(command=_list, checkpoint=None, backend=None)
    summary = "solve a case, and compare it with the classical solution"
    solve = commands.add_parser("solve", help=summary, description=f"{summary.capitalize()}.")
    solve.set_defaults(command=_solve)
    solve.add_argument("name", metavar="NAME", help="a case from `qvpde list`")
    solve.add_argument("--steps", type=int, metavar="N", help="take only the first N steps")

    add = solve.add_argument_group("measurement (exact by default)").add_argument
    add("--shots", type=_count, metavar="N", help="shots a circuit, such as 1e6; 1e4 on a backend")
    add(
        "--total-shots", type=_count, metavar="N", help="the whole run's shots, in place of --shots"
    )
    add("--backend", metavar="NAME", help="aer, offline, ionq_simulator or ionq_qpu.forte-1")
    add("--mitigate", action="store_true", help="divide out each circuit's damping factor")
    add("--seed", type=int, metavar="N", help="make the run reproducible")
    add("--shot-budget", type=_count, metavar="N", help="the most shots to spend in all")
    add("--dry-run", action="store_true", help="print what the run needs, and run nothing")
    add("--price", action="store_true", help="a dry run that also asks IonQ for its price")

    add = solve.add_argument_group("files").add_argument
    add("--plot", type=_path, metavar="PATH", help="the picture; NAME.png by default")
    add("--save", type=_path, metavar="PATH", help="the result, for PDEResult.load")
    add("--checkpoint", type=_path, metavar="PATH", help="record each step; resume if it exists")
    add("--record", type=_path, metavar="FOLDER", help="keep every circuit and its counts")
    return parser


def _count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    raise argparse.ArgumentTypeError(f"must be a whole number such as 1000 or 1e6; got {text!r}")


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _list(_: argparse.Namespace) -> None:
    width = max(map(len, gallery.names()))
    for name, recipe in RECIPES.items():
        print(f"{name:{width}}  {recipe.description}")


def _solve(options: argparse.Namespace) -> None:
    _check_flags(options)
    whole = gallery.load(options.name)
    case = _cut_short(whole, options.steps)
    options.plot = options.plot or Path(f"{case.name}.png")
    options.dry_run |= options.price
    if not options.dry_run:
        _check_files(options)
    with _backend(options) as backend:
        stepper = case.stepper(
            backend=backend,
            **_shots(options),
            seed=options.seed,
            record=options.record,
            mitigation=qv.DampingMitigation() if options.mitigate else None,
        )
        print(f"{case.name}: {case.description}")
        for equation in case.problem.equations:
            _row("equation", equation)
        if not isinstance(case, gallery.SteadyCase):
            start, stop = case.problem.t_span
            _row("steps", f"{case.num_timesteps} of {case.scheme}, from t = {start:g} to {stop:g}")
        if options.dry_run:
            _row("needs", stepper.estimate(case.problem, price=options.price))
            return
        result = _evolve(stepper, case, options)
    known = closed_form_of(whole)
    reference = None if known else whole.reference()
    _report(case, result, reference)
    if known and case is whole:
        found = known.read(result)
        error = f"{100 * abs(found / known.value - 1):.2g} % from the closed form's {known.value}"
        _row("error", f"{known} is {found:.6g}, {error}")
    is_alike = reference is not None and reference.problem.grid.shape == case.problem.grid.shape
    _plot(result, reference if is_alike else None, options.plot)


def _check_flags(options: argparse.Namespace) -> None:
    if options.backend == "offline" and options.record is None:
        raise InputError("--backend offline takes its counts from a record. Add --record FOLDER.")
    for name in ("shots", "shot_budget") if options.total_shots else ():
        if getattr(options, name):
            raise InputError(
                f"--total-shots sets all of a run's shots, so leave --{name.replace('_', '-')} out."
            )
    if options.shots is None and options.total_shots is None and options.backend is None:
        for name in ("mitigate", "shot_budget", "price", "dry_run", "record"):
            if getattr(options, name):
                raise InputError(
                    f"--{name.replace('_', '-')} concerns circuits, and an exact run has none. "
                    "Add --shots or --backend."
                )


def _shots(options: argparse.Namespace) -> dict[str, int | None]:
    """Return the flags that count shots. If none is given, a case keeps its own."""
    given = {name: getattr(options, name) for name in ("shots", "total_shots", "shot_budget")}
    return given if any(given.values()) else {}


def _cut_short(case: gallery.Case, steps: int | None) -> gallery.Case:
    """End a case after some of its steps. They keep their length, and so their stability."""
    if steps is not None and isinstance(case, gallery.SteadyCase):
        raise InputError(f"{case.name} is steady, so it takes no steps. Leave --steps out.")
    if steps is None or steps == case.num_timesteps:
        return case
    if not 1 <= steps < case.num_timesteps:
        raise InputError(f"--steps takes 1 to {case.num_timesteps} for {case.name}; got {steps}.")
    whole, (start, stop) = case.problem, case.problem.t_span
    span = start, start + (stop - start) * steps / case.num_timesteps
    problem = qv.PDEProblem(
        whole.equations, whole.grid, whole.initial, span, whole.constants, advection=whole.advection
    )
    return replace(case, problem=problem, num_timesteps=steps, paper_error=None)


def _check_files(options: argparse.Namespace) -> None:
    """Refuse now, while no shot is spent, a path that could not be written afterwards."""
    from matplotlib.backend_bases import FigureCanvasBase

    flags: dict[Path, str] = {}
    for name in ("plot", "save", "checkpoint"):
        if (path := getattr(options, name)) is None:
            continue
        try:
            if path.exists():
                path.open("ab").close()
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise InputError(
                f"--{name} cannot write {path}: {error.strerror}. Name a file in a folder that "
                "exists and is writable."
            ) from None
        if (other := flags.setdefault(path.resolve(), name)) != name:
            raise InputError(f"--{other} and --{name} both name {path}. Give each its own file.")
    if options.plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(
            f"--plot needs a picture's extension, such as .png, .pdf or .svg; got {options.plot}."
        )


@contextlib.contextmanager
def _backend(options: argparse.Namespace) -> Iterator[Any]:
    name = options.backend
    if name in (None, "offline"):
        yield name
    elif name == "aer":
        from qiskit_aer import AerSimulator

        yield AerSimulator()
    elif _IONQ_NAME.fullmatch(name):
        from qiskit_ionq import IonQProvider
        from qiskit_ionq.helpers import resolve_credentials

        name = "ionq_" + name.removeprefix("ionq_")
        # Building a provider already contacts the service, so the key is looked for first.
        if resolve_credentials()["token"]:
            yield IonQProvider().get_backend(name)
        elif options.dry_run and not options.price:
            with qv.testing.IonQStandIn() as service:
                yield service.backend(name)
        else:
            raise InputError(
                f"Running on {name} needs an IonQ API key, and there is none. Set IONQ_API_KEY. "
                "Without a key, use --dry-run alone, or rehearse on "
                "`python -m qiskit_qvpde.testing`."
            )
    else:
        raise InputError(
            "--backend is aer, ionq_simulator or a QPU such as ionq_qpu.forte-1, or else offline; "
            f"got {name!r}."
        )


def _evolve(
    stepper: qv.VariationalTimeStepper, case: gallery.Case, options: argparse.Namespace
) -> qv.PDEResult:
    """Run, and save whatever was computed before anything else can fail."""
    try:
        result = stepper.evolve(case.problem, checkpoint=options.checkpoint)
    except (EvolutionError, KeyboardInterrupt) as error:
        partial = getattr(error, "result", None)
        if options.save and isinstance(case, gallery.SteadyCase):
            if partial is not None and len(partial.residuals[case.problem.fields[0]]):
                partial.save(options.save)
                _row("result", f"{options.save}, with the best state so far")
        elif options.save and partial is not None and len(partial.times) > 1:
            partial.save(options.save)
            _row("result", f"{options.save}, with only the first {len(partial.times) - 1} steps")
        raise
    if options.save:
        result.save(options.save)
        _row("result", options.save)
    return result


def _report(case: gallery.Case, result: qv.PDEResult, reference: Any) -> None:
    from ._results.result import estimate_text_of
    from ._states.selection import describe

    for field in case.problem.fields:
        _row("ansatz", f"{field} on {describe(result.ansatz[field])}")
    usage = result.usage
    spent = f"{usage.circuits:,} circuits, {usage.shots:,} shots" if usage.circuits else "exact"
    _row("usage", f"{usage.cost_evaluations:,} cost evaluations, {spent}")
    for field in case.problem.fields:
        _row("estimate", f"the run puts the error of {field} at {estimate_text_of(result, field)}")
    _report_budget(case, result)
    if isinstance(case, gallery.SteadyCase):
        return _report_steady(result, reference)
    paper = f" (paper: {100 * case.paper_error:#.3g} %)" if case.paper_error else ""
    for field in () if reference is None else case.problem.initial:
        errors = 100 * result.error(reference, field, step=None)
        last = f"{field} is {errors[-1]:.3g} % from the classical solution at the last step"
        _row("error", last + paper)
        _row("", f"and {errors.max():.3g} % at the worst, step {errors.argmax()}")


def _report_budget(case: gallery.Case, result: qv.PDEResult) -> None:
    """Print the distance from the true solution, of the number that the case is about if any."""
    problem, known = case.problem, closed_form_of(case)
    fields = problem.fields if isinstance(case, gallery.SteadyCase) else problem.initial
    names = [*fields, *filter(None, [getattr(problem, "eigenvalue", None)])]
    asked = [(str(known), known.name, known.point)] if known else [(n, n, {}) for n in names]
    for words, name, point in asked:
        try:
            found = f"is off the true solution by about {result.error_budget(name, **point)}"
        except QVPDEError as error:
            found = f"has none. {error}"
        _row("budget", f"{words} {found}")


def _report_steady(result: Any, reference: Any) -> None:
    import numpy as np

    field, points = result.problem.fields[0], reference.problem.grid.coordinates
    _row("search", f"{len(result.residuals[field])} iterations")
    if name := result.problem.eigenvalue:
        noise = f" ± {error:.2g}" if (error := result.eigenvalue_standard_error) else ""
        _row(name, f"{result.eigenvalue:.7g}{noise} (classical: {reference.eigenvalue:.7g})")
    truth = reference.values(field)
    miss = np.linalg.norm(result.interpolate(field, **points) - truth) / np.linalg.norm(truth)
    _row("error", f"{field} is {100 * miss:.3g} % from the classical solution")


def _plot(result: qv.PDEResult, reference: Any, path: Path) -> None:
    import matplotlib.pyplot as plt
    import numpy as np

    # The picture only goes to a file, so no display is needed.
    plt.switch_backend("agg")
    figure = np.ravel(result.plot(reference=reference))[0].figure
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"--plot cannot write {path}: {error.strerror}.") from error
    finally:
        plt.close(figure)
    _row("plot", path)


def _how_to_resume(options: argparse.Namespace) -> str:
    if options.checkpoint:
        return f"Run the same command again to resume from {options.checkpoint}."
    if _IONQ_NAME.fullmatch(options.backend or ""):
        return (
            "Jobs that were sent are not cancelled. Run the same command again in this folder to "
            "collect them and submit only the rest."
        )
    return "With --checkpoint PATH, a run resumes where it stopped."


def _row(label: str, value: object) -> None:
    print(f"  {label:10}{value}", flush=True)


def _tell(message: str) -> None:
    print(f"qvpde: {message}", file=sys.stderr)
