"""`jaxq tune`: from a log and prices to a number of servers and a threshold."""

import json
from pathlib import Path

import click

from jaxq import fit
from jaxq._cli import _options, _output, _plot, _report, _search
from jaxq._cli._costs import Problem
from jaxq._cli._errors import InputError
from jaxq._cli._exact_search import settle_exactly
from jaxq._cli._log import Reading, read_log
from jaxq._cli._units import format_duration

MIN_LOAD, MAX_LOAD = 1e-6, 1e6
MAX_PRICE_RATIO = 1e9

_EXAMPLE = """\b
Example:
  jaxq tune calls.csv --service-column handle_seconds --arrival-rate 120/h \\
      --server-cost 30/h --wait-cost 60/h --rejection-cost 5
"""


@click.command(epilog=_EXAMPLE)
@click.argument("log", type=click.Path(path_type=Path))
@click.option("--arrival-rate", type=_options.RATE, required=True, help="Like 120/h or 30/15min.")
@click.option("--server-cost", type=_options.RATE, required=True, help="Cost of a server, like 30/h.")
@click.option("--wait-cost", type=_options.RATE, required=True, help="Cost of a waiting customer, like 60/h.")
@click.option("--rejection-cost", type=_options.AMOUNT, help="Cost of each customer turned away, like 5.")
@click.option("--max-rejection", type=_options.SHARE, help="Most that may be turned away, like 2%.")
@click.option("--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw cost against threshold.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@_options.log_options
def tune(
    log: Path,
    arrival_rate: float,
    server_cost: float,
    wait_cost: float,
    rejection_cost: float | None,
    max_rejection: float | None,
    plot: Path | None,
    as_json: bool,
    reading: Reading,
) -> int:
    """Find the cheapest staffing and waiting threshold.

    Service times come from LOG, a CSV, TSV or .xlsx file with a row for each customer.
    A customer who has waited as long as the threshold is turned away.
    """
    if rejection_cost is None and max_rejection is None:
        raise InputError("give --rejection-cost, --max-rejection or both; or serving nobody is cheapest")
    if plot is not None:
        _output.check_plot(plot, log)
    times = read_log(log, reading, need=["service"], want=[]).service
    assert times is not None

    mean = float(times.seconds.mean())
    if not MIN_LOAD <= arrival_rate * mean <= MAX_LOAD:
        raise InputError(
            f"--arrival-rate and a mean service of {format_duration(mean)} make {arrival_rate * mean:.3g} "
            f"Erlangs, outside {MIN_LOAD:g} to {MAX_LOAD:g}; check the column and --service-unit"
        )
    prices = (server_cost * mean, wait_cost * mean, rejection_cost or 0.0)
    if not max(prices) / MAX_PRICE_RATIO < min(prices[:2]):
        raise InputError(
            f"the costs of one service differ more than {MAX_PRICE_RATIO:g} times; check their units"
        )
    fitted = fit.moments(times.seconds / mean)
    problem = Problem(arrival_rate * mean, fitted.distribution, *prices, max_rejection)

    fractional = _search.tune_jointly(problem)
    problem, plan = settle_exactly(problem, fractional.servers)

    summary = _report.summarize(log, times, fitted, problem, fractional, plan)
    click.echo(json.dumps(summary, indent=2, allow_nan=False) if as_json else _report.render(summary))
    if plot is not None:
        _output.save_plot(_plot.draw(problem, plan, mean), plot)
    return 0 if plan.converged else 1
