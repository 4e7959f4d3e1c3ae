"""What `set_fit_request` and its like have asked for, as plain data.

scikit-learn keeps it in a private class, whose pickles need not work under another version.
"""

from typing import Any

from sklearn.base import BaseEstimator

ATTRIBUTE = "_metadata_request"  # where scikit-learn keeps it

Requests = dict[str, dict[str, bool | str | None]]  # by method, and then by argument


def write_requests(held: Any) -> Requests:
    """It calls no method of the class, since `held` may come from a file of another version of scikit-learn."""
    by_method = {method: getattr(request, "_requests", None) for method, request in vars(held).items()}
    return {method: dict(requests) for method, requests in by_method.items() if requests}


def restore_requests(estimator: BaseEstimator, requests: Requests) -> None:
    held = BaseEstimator.get_metadata_routing(estimator)
    for method, aliases in requests.items():
        for name, alias in aliases.items():
            getattr(held, method).add_request(param=name, alias=alias)
    setattr(estimator, ATTRIBUTE, held)
