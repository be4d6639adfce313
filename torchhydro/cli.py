"""The command line: arguments in, one workflow called, errors printed. Heavy imports wait until the config is valid."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchhydro.config import Config, load_config
from torchhydro.config.loading import bundled_configs, parse_overrides
from torchhydro.errors import TorchHydroError, exhausted_memory
from torchhydro.utils.passwords import hide_passwords

if TYPE_CHECKING:
    from torchhydro.report.outlook import Outlook

WARNED = 3
"""The exit code under --strict when there are forecasts, and warnings with them."""
_OBJECTS_PER_COLLECTION = 100_000

# Each is the function of the same name in the workflow of the same name.
_CONFIG_COMMANDS = {
    "train": "fit a model, score it on the test period and write a run folder",
    "tune": "search for the best settings, then train with them",
    "compare": "fit a config's models, or a grid, and rank them on the same rows",
    "audit": "measure how much of a decomposition's gain is look-ahead",
    "backtest": "step through the test period, fitting afresh before each fold",
    "pretrain": "learn one model from many rivers, for forecast and train to start from",
}


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        # At exit the collector would walk all of torch's objects, which takes a fifth of a forecast's time.
        atexit.register(gc.freeze)
    _write_utf8()
    parser = _parser()
    options, unknown = parser.parse_known_args(arguments)
    if arguments is None and options.command in ("forecast", "predict"):
        # Nearly all their objects come from imports and live to the end, so frequent collections would find nothing.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # argparse gives up on key=value words that follow a flag.
    if unknown and (not hasattr(options, "words") or any(word.startswith("-") for word in unknown)):
        parser.error(f"unknown arguments: {hide_passwords(' '.join(unknown))}. Settings are written key=value.")
    options.words = [*getattr(options, "words", []), *getattr(options, "after_levels", []), *unknown]
    logger = logging.getLogger("torchhydro")
    notes = logging.StreamHandler()
    notes.setFormatter(logging.Formatter("%(label)s: %(message)s", defaults={"label": "note"}))
    logger.addHandler(notes)
    try:
        if output := options.run(options):
            print(output.rstrip("\n"), flush=True)
    except TorchHydroError as error:
        return _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _fail(f"{error.strerror or error}: {error.filename or 'while writing'}. Check the path and the disk.")
    except (MemoryError, RuntimeError) as error:
        if not (memory := exhausted_memory(error)):
            raise
        return _fail(f"Out of {memory}. Use fewer rivers, data.resample, or a smaller model.")
    except KeyboardInterrupt:
        print(
            "\nInterrupted. The same command resumes train, tune, compare, audit, backtest or pretrain.",
            file=sys.stderr,
        )
        return 130
    finally:
        logger.removeHandler(notes)
    return options.exit_code


def _write_utf8() -> None:
    """Windows gives redirected output the local code page, which lacks most letters and surprises pandas."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchhydro", description="Causal forecasts of river flow and stage.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(exit_code=0)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], str], summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    forecast = command("forecast", _forecast, "forecast flow or stage with a pretrained model")
    forecast.usage = "torchhydro forecast FILE [key=value ...] [flags]"
    forecast.epilog = "example: torchhydro forecast river.csv data.target=flow horizon=3 --plot river.png"
    forecast.add_argument("words", nargs="*", metavar="WORD", help="a gauge, a file, files or a folder; then settings")
    _add_forecast_flags(forecast)

    fetch = command("fetch", _fetch, "save a gauge's record and its weather as a file, for use offline")
    fetch.epilog = "example: torchhydro fetch usgs:01634000 data.since=1990 --out river.csv"
    fetch.add_argument("words", nargs="*", metavar="WORD", help="usgs:ID, ea:ID or hubeau:CODE, then settings")
    fetch.add_argument("--out", metavar="FILE", help="a .csv file, or a folder (default: named after the gauge)")
    fetch.add_argument("--forecasts", metavar="FILE", help="also save past weather forecasts, for data.forecasts")

    for name, summary in _CONFIG_COMMANDS.items():
        subparser = command(name, _run_config, summary)
        subparser.usage = f"torchhydro {name} [CONFIG] [key=value ...]"
        subparser.epilog = f"example: torchhydro {name} data.path=river.csv data.target=flow horizon=3 out=runs/river"
        subparser.add_argument("words", nargs="*", metavar="WORD", help="a YAML file or a study's name, then settings")

    predict = command("predict", _predict, "forecast past the last row of a file, as CSV on standard output")
    predict.add_argument("folder", metavar="RUN", help="a run folder")
    predict.add_argument("--data", nargs="+", metavar="FILE", help="the latest record (default: the one trained on)")
    _add_forecast_flags(predict)
    predict.add_argument("words", nargs="*", metavar="data.KEY=VALUE", help="how to read the file")

    verify = command("verify", _verify, "score issued forecasts, ours or anyone's, against what was observed")
    verify.usage = "torchhydro verify FORECASTS... --data RECORD [key=value ...] [flags]"
    verify.add_argument("words", nargs="+", metavar="WORD", help="files, archives or run folders, then settings")
    verify.add_argument("--data", nargs="+", default=[], metavar="FILE", help="the record of what was observed")
    verify.add_argument("--above", nargs="+", action=_Levels, default=[], metavar="[RIVER=]LEVEL", help="flood levels")
    verify.add_argument("--start", metavar="DATE", help="score only forecasts of this time and later")
    verify.add_argument("--end", metavar="DATE", help="score only forecasts of earlier times")

    report = command("report", _report, "rebuild a result's report.html, and save its figures")
    report.add_argument("folder", metavar="RUN", help="a folder that train, tune, compare, audit or backtest wrote")
    report.add_argument("--figures", choices=["png", "svg", "pdf"], help="also save each chart in RUN/figures")
    report.add_argument("--series", nargs="+", metavar="NAME", help="the rivers to draw")
    report.add_argument("--lead", nargs="+", type=int, metavar="N", help="the leads to draw")
    report.add_argument("--model", nargs="+", metavar="NAME", help="the models of a comparison to draw")

    export = command("export", _export, "write a run's model as a file that forecasts with PyTorch alone")
    export.add_argument("folder", metavar="RUN", help="a run folder")
    export.add_argument("--out", metavar="FILE", help="the file to write (default: RUN/model.pt2)")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")

    decompose = command("decompose", _decompose, "split a whole record into components, as CSV and a plot")
    decompose.usage = "torchhydro decompose FILE [CONFIG] [key=value ...]"
    decompose.epilog = "example: torchhydro decompose river.csv data.target=flow model.layers=[vmd] out=parts"
    decompose.add_argument("words", nargs="*", metavar="WORD", help="the record, a config for its layers, settings")

    inspect = command("inspect", _inspect, "show how a file is read, and the command to train on it")
    inspect.add_argument("words", nargs="+", metavar="FILE", help="one or more files, then data.KEY=VALUE settings")
    return parser


def _add_forecast_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--origin", metavar="DATE", help="forecast from this earlier time")
    add("--quantiles", nargs="+", type=float, metavar="P", help="such as 0.1 0.5 0.9")
    add("--above", nargs="+", action=_Levels, default=[], metavar="[RIVER=]LEVEL", help="add the chance of passing it")
    add("--below", nargs="+", action=_Levels, default=[], metavar="[RIVER=]LEVEL", help="the same for a low level")
    add("--total", action="append", metavar="PERIOD", help="give the volume of 7D, 3months, Apr-Jul or the like")
    add("--traces", metavar="FILE", help="also write 1,000 whole hydrographs")
    add("--archive", metavar="FOLDER", help="also keep the forecast there, for verify to score later")
    add("--series", metavar="NAME", help="which of the model's rivers the file is")
    add("--json", action="store_true", help="print JSON, with units, model and warnings, in place of CSV")
    formats = _ending_in(".csv", ".json", ".nc", ".xml")
    add("--out", type=formats, metavar="FILE", help="write it to .csv, .json, .nc (CF-NetCDF) or .xml (FEWS PI-XML)")
    add(
        "--plot",
        type=_ending_in(".png", ".svg", ".html"),
        metavar="FILE",
        help="also draw the forecast, as .png, .svg or .html",
    )
    add("--strict", action="store_true", help=f"exit with {WARNED} if there is any warning; forecasts are still given")
    add("--max-age", metavar="AGE", help="refuse a river whose last observation is older, such as 2D or 6h")
    add(
        "--weather-ahead",
        choices=["forecast", "measured"],
        default="forecast",
        help="measured gives narrower quantiles",
    )


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from torchhydro import __version__

        print(f"torchhydro {__version__}")
        parser.exit()


class _Levels(argparse.Action):
    """Flood levels or low ones. A setting may follow them, and is told from RIVER=LEVEL by its key."""

    def __call__(self, parser: Any, options: argparse.Namespace, words: Any, option_string: Any = None) -> None:
        for word in words:
            if "=" in word and word.partition("=")[0].partition(".")[0] in Config.model_fields:
                options.after_levels = [*getattr(options, "after_levels", []), word]
                continue
            try:
                float(word.rpartition("=")[2])
            except ValueError:
                problem = f"'{hide_passwords(word)}' is not a level. Write it as 2000 or RIVER=2000."
                raise argparse.ArgumentError(self, problem) from None
            setattr(options, self.dest, [*getattr(options, self.dest), word])


def _ending_in(*suffixes: str) -> Callable[[str], str]:
    def checked(word: str) -> str:
        if Path(word).suffix.lower() not in suffixes:
            choices = f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
            raise argparse.ArgumentTypeError(f"'{hide_passwords(word)}' must end in {choices}.")
        return word

    return checked


def _files_and_settings(words: list[str]) -> tuple[list[str], list[str]]:
    settings = [word for word in words if "=" in word and not os.path.exists(word)]  # noqa: PTH110
    return [word for word in words if word not in settings], settings


def config_from_words(words: list[str]) -> Config:
    files, settings = _files_and_settings(words)
    if len(files) > 1:
        raise TorchHydroError(
            f"'{files[1]}' is not a setting. Give one config, then key=value with no spaces round the =."
        )
    return load_config(files[0] if files else None, settings)


def _run_config(options: argparse.Namespace) -> str:
    config = config_from_words(options.words)
    workflow = getattr(import_module(f"torchhydro.workflows.{options.command}"), options.command)
    if options.command != "pretrain":
        return str(workflow(config, out=True))

    from torchhydro.report.text.plain_text import pretraining_summary

    return pretraining_summary(*written) if (written := workflow(config)) else ""


def _config_with_records(words: list[str]) -> Config:
    files, settings = _files_and_settings(words)
    configs = [word for word in files if word.lower().endswith((".yaml", ".yml"))]
    config = config_from_words([*configs, *settings])
    if records := [word for word in files if word not in configs]:
        config = config.updated({"data.path": records[0] if len(records) == 1 else records})
    return config


def _fetch(options: argparse.Namespace) -> str:
    config = _config_with_records(options.words)

    from torchhydro.workflows.fetch import fetch

    out, forecasts = (Path(word).expanduser() if word else None for word in (options.out, options.forecasts))
    return "\n".join(fetch(config, out, forecasts))


def _forecast(options: argparse.Namespace) -> str:
    config = _config_with_records(options.words)

    from torchhydro.workflows.forecast import forecast

    return _show(forecast(config, **_forecast_choices(options)), options)


def _predict(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings([*(options.data or []), *options.words])
    read_options = {key.removeprefix("data."): value for key, value in parse_overrides(settings).items()}
    data = read_options.pop("path", None) or (files[0] if len(files) == 1 else files or None)

    from torchhydro.workflows.forecast import predict

    return _show(predict(Path(options.folder), data, **(read_options | _forecast_choices(options))), options)


def _forecast_choices(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `_add_forecast_flags` that say what to forecast."""
    flags = ("origin", "quantiles", "above", "below", "total", "series", "max_age", "weather_ahead")
    return {name: getattr(options, name) for name in flags}


def _show(outlook: "Outlook", options: argparse.Namespace) -> str:
    """Write and print a forecast as the other flags of `_add_forecast_flags` ask."""
    from torchhydro.report.text.plain_text import to_csv

    if zones := set(outlook.table.attrs["time_zone"].values()):
        logging.getLogger("torchhydro").warning("Times are in %s.", " or ".join(sorted(zones)))
    if options.strict and outlook.warnings:
        options.exit_code = WARNED
    # A scheduled job, which has --json or --strict, writes to standard error only when something is amiss.
    if not options.json and (options.total or ((options.above or options.below) and not options.strict)):
        print(*outlook.headlines(), sep="\n", file=sys.stderr)
    if options.archive:
        try:
            # A replay of an earlier morning must not take the place of what was really issued.
            run = Path(options.folder).resolve().name if options.command == "predict" else None
            outlook.archive(options.archive, run, replace=options.origin is None)
        except TorchHydroError as error:
            options.exit_code = _fail(f"{error} The forecast is given, but was not archived.")
    if options.traces:
        try:
            outlook.save_traces(options.traces)
        except TorchHydroError as error:
            options.exit_code = _fail(f"{error} The forecast is given without its traces.")
    if options.plot:
        try:
            outlook.save_plot(options.plot)
        except TorchHydroError as error:  # the forecast matters more than its picture
            options.exit_code = _fail(f"{error} The forecast is given without its picture.")
    if options.out:
        try:
            _refuse_to_write_over(options.out, [*options.words, *(getattr(options, "data", None) or [])])
            outlook.save(options.out)
            return outlook.to_json() if options.json else ""
        except TorchHydroError as error:
            options.exit_code = _fail(f"{error} The forecast is printed instead.")
    return outlook.to_json() if options.json else to_csv(outlook.table)


def _refuse_to_write_over(out: str, words: list[str]) -> None:
    files = [os.path.expanduser(word.removeprefix("data.path=")) for word in words]  # noqa: PTH111
    if os.path.realpath(os.path.expanduser(out)) in map(os.path.realpath, files):  # noqa: PTH111
        raise TorchHydroError(f"--out {out} is the record itself. Name another file.")


def _verify(options: argparse.Namespace) -> str:
    (sources, settings), (files, more) = _files_and_settings(options.words), _files_and_settings(options.data)

    from torchhydro.workflows.verify import verify

    choices = {name: getattr(options, name) for name in ("above", "start", "end")}
    return str(verify(sources, files[0] if len(files) == 1 else files or None, [*settings, *more], out=True, **choices))


def _report(options: argparse.Namespace) -> str:
    from torchhydro.report.text.wording import counted
    from torchhydro.workflows.report import report

    folder = Path(options.folder).expanduser()
    figures = report(folder, options.figures, options.series, options.lead, options.model)
    saved = f"Saved {folder / 'report.html'}"
    return f"{saved}\nSaved {counted(figures, 'figure')} in {folder / 'figures'}" if options.figures else saved


def _export(options: argparse.Namespace) -> str:
    from torchhydro.report.text.export_usage import export_usage
    from torchhydro.workflows.export import export

    out = Path(options.out).expanduser() if options.out else None
    return export_usage(*export(Path(options.folder).expanduser(), out, options.overwrite))


def _decompose(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings(options.words)
    studies = [word for word in files if word in bundled_configs() and not Path(word).exists()]
    configs = [word for word in files if word.lower().endswith((".yaml", ".yml")) or word in studies]
    config = config_from_words([*configs, *settings])
    if records := [word for word in files if word not in configs]:
        config = config.updated({"data.path": records[0] if len(records) == 1 else records})

    from torchhydro.workflows.decompose import decompose

    return str(decompose(config, out=True))


def _inspect(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings(options.words)
    data = load_config(None, settings).data
    source = files[0] if len(files) == 1 else files or data.path
    if source is None:
        raise TorchHydroError("Name the file to inspect: torchhydro inspect FILE")

    from torchhydro.report.text.inspection import describe_source

    return describe_source(source, data, data.target)
