"""Rewrites the plain data of a fitted estimator from each saved format into the next."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skfe._results.storage.metadata_requests import ATTRIBUTE, write_requests
from skfe._results.storage.plain import to_plain
from skfe._results.storage.saved_design import Record


def _from_format_1(saved: Record) -> Record:
    """Format 2 names the family, and adds the doubts, the columns' categories and the time's calendar.

    What format 1 did not record is None, and a later frame is then read as it comes, as it was.
    """
    facts = saved["_facts"]
    family = facts["link"] or "linear"
    title = f"{family.capitalize()} model" if facts["link"] else "Linear probability model"
    facts = {
        "ape_variance": None,
        "effect_df": None,
        "time_split": None,
        "draws": None,
        "remarks": (),
        **facts,
        "title": title,
        "family": family,
        "least_squares": family == "linear",
        "fewest_clusters": min(facts["clusters"].values(), default=None),
    }

    fitted_design = dict(saved["_blueprint"])
    fitted_design["outcome_in_frame"] = None
    fitted_design["schema"] = {
        name: {"is_numeric": is_numeric, "categories": None, "is_ordered": False}
        for name, is_numeric in fitted_design["spec"]["is_numeric"].items()
    }
    history = fitted_design["history"]
    if history is not None:
        calendar: Record = dict.fromkeys(["zone", "frequency", "known"])
        calendar["origin"] = int(history["timeline"]["ticks"][0])
        for columns, labels in fitted_design["effects"]:
            if columns == (history["time_column"],) and isinstance(labels.get("values"), np.ndarray):
                calendar["zone"] = "local"  # format 1 kept only the local time of polars' zoned dates
        fitted_design["history"] = history | {"clock": history["clock"] | calendar}

    return {
        "_pivots": {"coef": None, "ape": None},
        **saved,
        "doubtful_terms_": {},
        "_facts": facts,
        "_blueprint": fitted_design,
        "_predictor": saved["_predictor"] | {"family": family},
    }


def _from_format_2(saved: Record) -> Record:
    """Format 3 adds the unit effects of the estimators for short panels."""
    facts = saved["_facts"] | {"estimator": None, "unit_effects": None}
    return saved | {"_facts": facts, "_predictor": saved["_predictor"] | {"unit_effects": None}}


def _from_format_3(saved: Record) -> Record:
    """Format 4 adds the small-sample tests, and the count of parameters, which an earlier file cannot tell."""
    return saved | {"_facts": saved["_facts"] | {"test_df": None, "criteria": None}, "n_params_": None}


def _from_format_4(saved: Record) -> Record:
    """Format 5 adds numeric outcomes, and what their families need."""
    facts = saved["_facts"] | {"family_facts": {}, "static_bias": not saved["_facts"]["least_squares"]}
    predictor = saved["_predictor"] | {"family_constants": np.empty(0)}
    return saved | {"_facts": facts, "_predictor": predictor, "_by_threshold": ()}


def _from_format_5(saved: Record) -> Record:
    """Format 6 adds the outcome's means, for a history that holds only each unit's last rows."""
    if saved["_blueprint"]["history"] is None:
        return saved
    fitted_design = saved["_blueprint"]
    return saved | {"_blueprint": fitted_design | {"history": fitted_design["history"] | {"outcome_means": None}}}


def _from_format_6(saved: Record) -> Record:
    """Format 7 adds choice sets, separated rows, what the partial effects sample, and the order of day and month."""
    history = saved["_blueprint"]["history"]
    if history is not None:
        history = history | {"clock": history["clock"] | {"day_first": None}}
        saved = saved | {"_blueprint": saved["_blueprint"] | {"history": history}}
    facts = saved["_facts"] | {"sampled": "units and periods" if saved["_blueprint"]["effects"] else "rows"}
    if facts["ape_variance"] == "units":
        facts |= {"ape_variance": "population", "sampled": "units"}
    return _with_predictors(saved, direction=None, choice_sets=False) | {"_facts": facts}


def _from_format_7(saved: Record) -> Record:
    """Format 8 adds shrunk effects."""
    return _with_predictors(saved, shrinkage=None)


def _from_format_8(saved: Record) -> Record:
    """Format 9 adds the ancillary parameters, and the likelihoods that the fit statistics compare with."""
    facts = saved["_facts"] | {"loglik_null": None, "loglik_saturated": None, "correlates": ()}
    return saved | {"_facts": facts, "_ancillary": None}


def _from_format_9(saved: Record) -> Record:
    """Format 10 adds the fit's hyperparameters and fingerprint, and lists associations apart from the remarks.

    A wrapper's own copy of its estimator, and the parts of a staggered design, move into the common records.
    """
    saved = dict(saved)
    opening = "Only an association, for want of variation within units: "
    remarks = saved["_facts"]["remarks"]
    facts = saved["_facts"] | {
        "associations": tuple(remark[len(opening) : -1] for remark in remarks if remark.startswith(opening)),
        "remarks": tuple(remark for remark in remarks if not remark.startswith(opening)),
    }
    params = {"estimator": saved.pop("_estimator")} if "_estimator" in saved else {}
    by_cell = None
    if "_cells" in saved:
        columns = to_plain(pd.Index(["estimate", "std_error", "n_obs", "n_behind"], object))  # the last was n_units
        by_cell = saved.pop("_cells") | {
            "means": {key: table | {"columns": columns} for key, table in saved.pop("_means").items()},
            "pre_trend": saved.pop("_pre_trend"),
            "design": saved.pop("_of_cells")._internals.fitted_design,
        }
    fitted_design = saved["_blueprint"] | {"fingerprint": None}
    return saved | {"_facts": facts, "_params": params, "_by_cell": by_cell, "_blueprint": fitted_design}


def _from_format_10(saved: Record) -> Record:
    """Format 11 holds the requests for metadata as plain data."""
    return saved | {ATTRIBUTE: write_requests(saved[ATTRIBUTE])} if ATTRIBUTE in saved else saved


def _from_format_11(saved: Record) -> Record:
    """Format 12 adds predetermined regressors, whose first values are in z."""
    if "_blueprint" not in saved:
        return saved
    effects = saved["_predictor"]["unit_effects"]
    saved = _with_predictors(saved, unit_effects=effects and effects | {"by_first": np.zeros_like(effects["by_mean"])})
    return saved | {"_facts": saved["_facts"] | {"predetermined": ()}}


def _with_predictors(saved: Record, **keys: Any) -> Record:
    """With these keys in the predictor, and in those of a distribution regression's thresholds."""
    by_threshold = tuple(predictor | keys for predictor in saved["_by_threshold"])
    return saved | {"_predictor": saved["_predictor"] | keys, "_by_threshold": by_threshold}


# By the format that each one reads.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
    7: _from_format_7,
    8: _from_format_8,
    9: _from_format_9,
    10: _from_format_10,
    11: _from_format_11,
}
