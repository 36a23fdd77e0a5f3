"""A reproduction as plain data in SI units, as `--json` prints it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from codesign.study.reproduce import published
from codesign.study.reproduce.arithmetic import fit_of, operations_of, scaled_weights
from codesign.study.reproduce.experiment import Reproduction
from codesign.study.reproduce.gains import Curves
from codesign.study.reproduce.published import COLUMNS, CONTROLLERS, LEARNED, TASKS


def summary_of(found: Reproduction) -> dict[str, Any]:
    """Everything outside `published` is simulated."""

    def table(cell: Callable[[Curves, str], float], names: Iterable[str] = CONTROLLERS) -> dict[str, Any]:
        return {name: {column: cell(found.curves[name], column) for column in COLUMNS} for name in names}

    prediction = "prediction_rmse"
    return {
        "trials": len(found.seeds),
        "min_rmse": table(lambda curves, column: curves.at_best(column, "rmse")[0]),
        "min_rmse_standard_error": table(lambda curves, column: curves.at_best(column, "rmse")[1]),
        "best_gain": table(Curves.best_gain),
        "rms_input": table(lambda curves, column: curves.at_best(column, "rms_input")[0]),
        "min_prediction_rmse": table(lambda c, column: c.at_best(column, prediction, prediction)[0], LEARNED),
        "added_latencies": found.domains["linear"].added_latencies,
        "domain_width": {
            name: {task: each.widths(task) for task in TASKS} for name, each in found.domains.items()
        },
        "training": {
            name: [
                fit_of(model)._asdict() | {"weights": scaled_weights(model)} for model in found.models[name]
            ]
            for name in LEARNED
        },
        "sawtooth": [latency._asdict() for latency in found.sawtooth],
        "operations": {name: operations_of(models[0])._asdict() for name, models in found.models.items()},
        "published": {
            "min_rmse": _means(published.MIN_RMSE),
            "rms_input": _means(published.RMS_INPUT),
            "min_prediction_rmse": _means(published.MIN_PREDICTION_RMSE),
            "operations": {name: counts._asdict() for name, counts in published.OPERATIONS.items()},
        },
    }


def _means(table: Mapping[str, Mapping[str, published.Measured]]) -> dict[str, dict[str, float]]:
    return {name: {column: cell.mean for column, cell in row.items()} for name, row in table.items()}
