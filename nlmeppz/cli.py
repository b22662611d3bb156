"""The ``nlmeppz`` command."""

import argparse
import io
import json
import math
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from nlmeppz import NonlinearMixedPPZ, NonlinearMixedPPZResults, __version__, read_data
from nlmeppz.inference.hypothesis import HypothesisTest
from nlmeppz.modelfile import ModelFile, locate, read_model_file, select_rows
from nlmeppz.report.formats import choose_format

FAILED, NOT_CONVERGED, INTERRUPTED, BROKEN_PIPE = 1, 3, 130, 141

_DEMO = Path(__file__).parent / "datasets" / "demo.toml"
_EPILOG = """\
A model file is code, and a saved result is a pickle: reading either can run
anything, so use only those that you trust.

exit status:
  0  done
  1  an error, explained on standard error
  2  the command line is not understood
  3  the fit did not converge; its output is still written
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return arguments.run(arguments)
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain a second time.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        _say("error", "The output was closed before all of it was written.")
        return BROKEN_PIPE
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return INTERRUPTED
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except MemoryError:
        _say("error", "There is not enough memory for this model and these data.")
    except (ValueError, ImportError) as error:
        _say("error", error)
    return FAILED


def _parser() -> argparse.ArgumentParser:
    shared: dict[str, Any] = {
        "allow_abbrev": False,
        "epilog": _EPILOG,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = argparse.ArgumentParser(
        prog="nlmeppz",
        description="Fit nonlinear mixed-effects models with prescribed zeros in the random\n"
        "effects' covariance. To see one, run `nlmeppz demo`.",
        **shared,
    )
    parser.add_argument("--version", action="version", version=f"nlmeppz {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    fit = commands.add_parser(
        "fit",
        help="fit the model in a TOML file",
        description="Fit the model in a TOML file and print its summary. The file holds `data`\n"
        "and the keywords of from_formula, fit and read_data. For an example, run\n"
        "`nlmeppz demo --write model.toml`.",
        **shared,
    )
    fit.add_argument("model", type=_path, metavar="MODEL.toml", help="the model file")
    for flag, meaning in {
        "--data": "a CSV, TSV, text or xlsx table to use in place of the model file's `data`",
        "--report": "write a report: .html with figures, or the tables as .md, .tex or .xlsx",
        "--save": "save the results as a pickle, for nlmeppz.load",
    }.items():
        fit.add_argument(flag, type=_path, metavar="FILE", help=meaning)
    fit.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    fit.set_defaults(run=_fit)

    demo = commands.add_parser(
        "demo",
        help="fit an example, or write it out as a starting point",
        description="Fit a model of theophylline in 12 subjects, and test its prescribed zero.",
        **shared,
    )
    demo.add_argument(
        "--write",
        type=_path,
        metavar="FILE",
        help="do not fit, but write the model file to FILE and theoph.csv beside it",
    )
    demo.set_defaults(run=_demo, model=_DEMO, data=None, report=None, save=None, json=False)
    return parser


def _path(text: str) -> Path:
    if not os.path.basename(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not the name of a file")
    return locate(text)


def _demo(arguments: argparse.Namespace) -> int:
    if (target := arguments.write) is None:
        return _fit(arguments)
    table = target.with_name("theoph.csv") if target.name else target
    _check_outputs({"--write": target, "the demo's data": table}, {})
    contents = {target: _DEMO.read_bytes(), table: _DEMO.with_name("theoph.csv").read_bytes()}
    for path, content in contents.items():
        if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == content):
            raise ValueError(f"{path} exists already. Remove it, or write to another place.")
    for path, content in contents.items():
        if not path.exists():
            with open(path, "xb") as file:
                file.write(content)
    print(f"Wrote {target} and {table}. Next: nlmeppz fit {shlex.quote(str(target))}", flush=True)
    return 0


def _fit(arguments: argparse.Namespace) -> int:
    file = read_model_file(arguments.model)
    if (data := arguments.data or file.data) is None:
        raise ValueError(f'{arguments.model} names no data. Add data = "FILE", or pass --data.')
    _check_outputs(
        {"--report": arguments.report, "--save": arguments.save},
        {"the model file": arguments.model, "the data": data, "the model file's data": file.data},
    )
    if arguments.report is not None:
        choose_format(arguments.report)

    with redirect_stdout(sys.stderr):
        model = _model(file, data)
        results = model.fit_constrained(**{"constraints": {}, **file.fit})
    test = None
    try:  # Whatever fails from here on, the estimates are printed.
        with redirect_stdout(sys.stderr):
            if file.lr_test and results.converged:
                test = results.lr_test()
            elif file.lr_test:
                _say("note", "The zeros are not tested, since the fit did not converge.")
            if arguments.save is not None:
                results.save(arguments.save)
            if arguments.report is not None:
                results.report(arguments.report, test=file.lr_test is not False)
    finally:
        print((_as_json if arguments.json else _as_text)(results, test), flush=True)
    return 0 if results.converged else NOT_CONVERGED


def _model(file: ModelFile, data: Path) -> NonlinearMixedPPZ:
    frame = read_data(data, **file.read)
    for note in frame.attrs["notes"]:
        _say("note", f"{data}: {note}")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    chosen = None
    if file.subset is not None:
        chosen = select_rows(frame, file.subset)
        _say("note", f"subset keeps {chosen.sum()} of the {len(frame)} rows.")
    return NonlinearMixedPPZ.from_formula(data=frame, subset=chosen, eval_env=-1, **file.model)


def _check_outputs(outputs: dict[str, Path | None], inputs: dict[str, Path | None]) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    taken = {role: path for role, path in inputs.items() if path is not None}
    for flag, path in outputs.items():
        if path is None:
            continue
        real = Path(os.path.realpath(path))
        for role, other in taken.items():
            linked = path.exists() and other.exists() and path.samefile(other)
            if linked or real == Path(os.path.realpath(other)):
                raise ValueError(f"{flag} would overwrite {role}, {other}. Give another name.")
        if real.is_dir():
            raise ValueError(f"{flag} needs the name of a file, but {path} is a folder.")
        if not real.parent.is_dir():
            raise ValueError(f"{flag} cannot write {path}: there is no folder {real.parent}.")
        # A plain file is replaced by a new one from the same folder; a device is written to.
        places = [real] * real.exists() + [real.parent] * (real.is_file() or not real.exists())
        if not all(os.access(place, os.W_OK) for place in places):
            raise ValueError(f"{flag} cannot write {path}: permission is denied.")
        taken[f"the file of {flag}"] = path


def _as_text(results: NonlinearMixedPPZResults, test: HypothesisTest | None) -> str:
    return "\n\n".join(str(part) for part in (results.summary(), test) if part is not None)


def _as_json(results: NonlinearMixedPPZResults, test: HypothesisTest | None) -> str:
    facts = "method cov_type converged boundary nobs ngroups llf llf_error aic bic notes"
    limits = results.conf_int()
    document = {
        "version": __version__,
        **{name: getattr(results, name) for name in facts.split()},
        **{name: getattr(results, name).to_dict() for name in ("params", "bse", "pvalues")},
        "conf_int": dict(zip(limits.index, limits.to_numpy().tolist())),
        "cov_re": results.cov_re.to_dict(),
        "lr_test": None
        if test is None
        else {name: getattr(test, name) for name in ("null", "statistic", "df", "pvalue", "notes")},
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """Return built-in types, with None for the numbers that JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _say(kind: str, message: Any) -> None:
    with suppress(OSError):
        print(f"nlmeppz: {kind}: {message}", file=sys.stderr)
