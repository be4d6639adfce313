"""What each command does with its arguments. Each returns the text to print."""

import argparse
import logging
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchhydro.config import Config, load_config
from torchhydro.config.loading import bundled_configs, parse_overrides
from torchhydro.errors import TorchHydroError

if TYPE_CHECKING:
    from torchhydro.report.outlook import Outlook

WARNED = 3
"""The exit code under --strict when there are forecasts, and warnings with them."""


def fail(message: str) -> int:
    """Print an error, and return the exit code for it."""
    print(f"error: {message}", file=sys.stderr)
    return 1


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


def run_config(options: argparse.Namespace) -> str:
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


def run_fetch(options: argparse.Namespace) -> str:
    config = _config_with_records(options.words)

    from torchhydro.workflows.fetch import fetch

    out, forecasts = (Path(word).expanduser() if word else None for word in (options.out, options.forecasts))
    return "\n".join(fetch(config, out, forecasts))


def run_forecast(options: argparse.Namespace) -> str:
    config = _config_with_records(options.words)

    from torchhydro.workflows.forecast import forecast

    return _show(forecast(config, **_forecast_choices(options)), options)


def run_predict(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings([*(options.data or []), *options.words])
    read_options = {key.removeprefix("data."): value for key, value in parse_overrides(settings).items()}
    data = read_options.pop("path", None) or (files[0] if len(files) == 1 else files or None)

    if "data" in read_options or "folder" in read_options:
        raise TorchHydroError("Name the run folder first, and the record with --data FILE.")

    from torchhydro.workflows.forecast import predict

    return _show(predict(Path(options.folder), data, **(read_options | _forecast_choices(options))), options)


def _forecast_choices(options: argparse.Namespace) -> dict[str, Any]:
    """The flags of `forecast` and `predict` that say what to forecast."""
    flags = ("origin", "quantiles", "above", "below", "total", "series", "max_age", "weather_ahead")
    return {name: getattr(options, name) for name in flags}


def _show(outlook: "Outlook", options: argparse.Namespace) -> str:
    """Write and print a forecast as the other flags of `forecast` and `predict` ask."""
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
            options.exit_code = fail(f"{error} The forecast is given, but was not archived.")
    if options.traces:
        try:
            _refuse_to_write_over_record("--traces", options.traces, options, outlook)
            outlook.save_traces(options.traces)
        except TorchHydroError as error:
            options.exit_code = fail(f"{error} The forecast is given without its traces.")
    if options.plot:
        try:
            outlook.save_plot(options.plot)
        except TorchHydroError as error:  # the forecast matters more than its picture
            options.exit_code = fail(f"{error} The forecast is given without its picture.")
    if options.out:
        try:
            _refuse_to_write_over_record("--out", options.out, options, outlook)
            outlook.save(options.out)
            return outlook.to_json() if options.json else ""
        except TorchHydroError as error:
            options.exit_code = fail(f"{error} The forecast is printed instead.")
    return outlook.to_json() if options.json else to_csv(outlook.table)


def _refuse_to_write_over_record(flag: str, out: str, options: argparse.Namespace, outlook: "Outlook") -> None:
    """`out` must be no file that was typed or that the config names, nor one of the files in such a folder."""
    words = [word.removeprefix("data.path=") for word in [*options.words, *(getattr(options, "data", None) or [])]]
    configured = outlook._issued.spec.config.data.path or []
    words += [configured] if isinstance(configured, str) else configured
    read = {os.path.realpath(os.path.expanduser(word)) for word in words}  # noqa: PTH111
    path = Path(os.path.realpath(os.path.expanduser(out)))  # noqa: PTH111
    if path.exists() and (str(path) in read or str(path.parent) in read):
        raise TorchHydroError(f"{flag} {out} is the record itself. Name another file.")


def run_verify(options: argparse.Namespace) -> str:
    (sources, settings), (files, more) = _files_and_settings(options.words), _files_and_settings(options.data)

    from torchhydro.workflows.verify import verify

    choices = {name: getattr(options, name) for name in ("above", "start", "end")}
    return str(verify(sources, files[0] if len(files) == 1 else files or None, [*settings, *more], out=True, **choices))


def run_report(options: argparse.Namespace) -> str:
    from torchhydro.report.text.wording import counted
    from torchhydro.workflows.report import report

    folder = Path(options.folder).expanduser()
    figures = report(folder, options.figures, options.series, options.lead, options.model)
    saved = f"Saved {folder / 'report.html'}"
    return f"{saved}\nSaved {counted(figures, 'figure')} in {folder / 'figures'}" if options.figures else saved


def run_export(options: argparse.Namespace) -> str:
    from torchhydro.report.text.export_usage import export_usage
    from torchhydro.workflows.export import export

    out = Path(options.out).expanduser() if options.out else None
    return export_usage(*export(Path(options.folder).expanduser(), out, options.overwrite))


def run_decompose(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings(options.words)
    studies = [word for word in files if word in bundled_configs() and not Path(word).exists()]
    configs = [word for word in files if word.lower().endswith((".yaml", ".yml")) or word in studies]
    config = config_from_words([*configs, *settings])
    if records := [word for word in files if word not in configs]:
        config = config.updated({"data.path": records[0] if len(records) == 1 else records})

    from torchhydro.workflows.decompose import decompose

    return str(decompose(config, out=True))


def run_inspect(options: argparse.Namespace) -> str:
    files, settings = _files_and_settings(options.words)
    data = load_config(None, settings).data
    source = files[0] if len(files) == 1 else files or data.path
    if source is None:
        raise TorchHydroError("Name the file to inspect: torchhydro inspect FILE")

    from torchhydro.report.text.inspection import describe_source

    return describe_source(source, data, data.target)
