"""The commands and their flags."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchhydro.cli import commands
from torchhydro.config import Config
from torchhydro.utils.passwords import hide_passwords

# Each is the function of the same name in the workflow of the same name.
_CONFIG_COMMANDS = {
    "train": "fit a model, score it on the test period and write a run folder",
    "tune": "search for the best settings, then train with them",
    "compare": "fit a config's models, or a grid, and rank them on the same rows",
    "audit": "measure how much of a decomposition's gain is look-ahead",
    "backtest": "step through the test period, fitting afresh before each fold",
    "pretrain": "learn one model from many rivers, for forecast and train to start from",
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchhydro", description="Causal forecasts of river flow and stage.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(exit_code=0)
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[argparse.Namespace], str], summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    forecast = command("forecast", commands.run_forecast, "forecast flow or stage with a pretrained model")
    forecast.usage = "torchhydro forecast FILE [key=value ...] [flags]"
    forecast.epilog = "example: torchhydro forecast river.csv data.target=flow horizon=3 --plot river.png"
    forecast.add_argument("words", nargs="*", metavar="WORD", help="a gauge, a file, files or a folder; then settings")
    _add_forecast_flags(forecast)

    fetch = command("fetch", commands.run_fetch, "save a gauge's record and its weather as a file, for use offline")
    fetch.epilog = "example: torchhydro fetch usgs:01634000 data.since=1990 --out river.csv"
    fetch.add_argument("words", nargs="*", metavar="WORD", help="usgs:ID, ea:ID or hubeau:CODE, then settings")
    fetch.add_argument("--out", metavar="FILE", help="a .csv file, or a folder (default: named after the gauge)")
    fetch.add_argument("--forecasts", metavar="FILE", help="also save past weather forecasts, for data.forecasts")

    for name, summary in _CONFIG_COMMANDS.items():
        subparser = command(name, commands.run_config, summary)
        subparser.usage = f"torchhydro {name} [CONFIG] [key=value ...]"
        subparser.epilog = f"example: torchhydro {name} data.path=river.csv data.target=flow horizon=3 out=runs/river"
        subparser.add_argument("words", nargs="*", metavar="WORD", help="a YAML file or a study's name, then settings")

    predict = command(
        "predict", commands.run_predict, "forecast past the last row of a file, as CSV on standard output"
    )
    predict.add_argument("folder", metavar="RUN", help="a run folder")
    predict.add_argument("--data", nargs="+", metavar="FILE", help="the latest record (default: the one trained on)")
    _add_forecast_flags(predict)
    predict.add_argument("words", nargs="*", metavar="data.KEY=VALUE", help="how to read the file")

    verify = command(
        "verify", commands.run_verify, "score issued forecasts, ours or anyone's, against what was observed"
    )
    verify.usage = "torchhydro verify FORECASTS... --data RECORD [key=value ...] [flags]"
    verify.add_argument("words", nargs="+", metavar="WORD", help="files, archives or run folders, then settings")
    verify.add_argument("--data", nargs="+", default=[], metavar="FILE", help="the record of what was observed")
    verify.add_argument("--above", nargs="+", action=_Levels, default=[], metavar="[RIVER=]LEVEL", help="flood levels")
    verify.add_argument("--start", metavar="DATE", help="score only forecasts of this time and later")
    verify.add_argument("--end", metavar="DATE", help="score only forecasts of earlier times")

    report = command("report", commands.run_report, "rebuild a result's report.html, and save its figures")
    report.add_argument("folder", metavar="RUN", help="a folder that train, tune, compare, audit or backtest wrote")
    report.add_argument("--figures", choices=["png", "svg", "pdf"], help="also save each chart in RUN/figures")
    report.add_argument("--series", nargs="+", metavar="NAME", help="the rivers to draw")
    report.add_argument("--lead", nargs="+", type=int, metavar="N", help="the leads to draw")
    report.add_argument("--model", nargs="+", metavar="NAME", help="the models of a comparison to draw")

    export = command("export", commands.run_export, "write a run's model as a file that forecasts with PyTorch alone")
    export.add_argument("folder", metavar="RUN", help="a run folder")
    export.add_argument("--out", metavar="FILE", help="the file to write (default: RUN/model.pt2)")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")

    decompose = command("decompose", commands.run_decompose, "split a whole record into components, as CSV and a plot")
    decompose.usage = "torchhydro decompose FILE [CONFIG] [key=value ...]"
    decompose.epilog = "example: torchhydro decompose river.csv data.target=flow model.layers=[vmd] out=parts"
    decompose.add_argument("words", nargs="*", metavar="WORD", help="the record, a config for its layers, settings")

    inspect = command("inspect", commands.run_inspect, "show how a file is read, and the command to train on it")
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
    add(
        "--strict",
        action="store_true",
        help=f"exit with {commands.WARNED} if there is any warning; forecasts are still given",
    )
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
