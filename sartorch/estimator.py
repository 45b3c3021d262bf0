"""Steps as scikit-learn estimators."""

from typing import Any, Self, TypeGuard

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d

from sartorch.classify import Calibrated, Recognizer
from sartorch.core import Pipeline, Step
from sartorch.core.component import Component
from sartorch.core.step import check_component
from sartorch.errors import InputError


def as_estimator(step: Step) -> Any:
    """Wrap a step as a scikit-learn estimator, for ``cross_val_score``, ``GridSearchCV`` and ``Pipeline``.

    Its parameters are the step's arguments, such as ``step__shrinkage``; the prefix may be left out. A pipeline's steps
    go by their classes' names in lower case, as in ``step__kernelpca__kernel__degree``. ``fit`` works on a copy, which
    is then ``step_``. Chips stay ``[N, H, W]``, and are not flattened.

    Args:
        step: Any step or pipeline that needs no azimuth.
    """
    check_component("step", step, Step)
    return StepClassifier(step) if step.classifies else StepTransformer(step)


class _StepEstimator(BaseEstimator):
    def __init__(self, step: Step) -> None:
        self.step = step

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"step": self.step} | (_nested(self.step, "step") if deep else {})

    def set_params(self, **params: Any) -> Self:
        self.step = params.pop("step", self.step)
        for key, value in sorted(params.items()):
            self.step = _changed(self.step, key.removeprefix("step__").split("__"), value)
        return self

    def _fit(self, x: Any, y: Any) -> Self:
        samples = _samples(x)
        if y is not None:
            check_consistent_length(samples, y)
        if len(samples) == 1 and self.step.needs_fit:
            raise InputError(f"{self.step.title} cannot learn from 1 sample.")
        self.step_ = self.step.clone().to(self.step.fitted_input.device)
        if isinstance(samples, np.ndarray):
            self.n_features_in_ = samples.shape[1]
        self._pipeline().fit(samples, y)
        return self

    def _output(self, x: Any) -> np.ndarray:
        check_is_fitted(self, "step_")
        samples = _samples(x)
        is_table = isinstance(samples, np.ndarray) and not self.step_.takes_images
        if is_table and samples.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {samples.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input."
            )
        return self._pipeline().scores(samples).cpu().numpy()

    def _pipeline(self) -> Pipeline:
        return (
            self.step_ if isinstance(self.step_, Pipeline) else Pipeline(self.step_).to(self.step_.fitted_input.device)
        )


class StepTransformer(TransformerMixin, _StepEstimator):
    """The scikit-learn transformer that ``as_estimator`` makes of a step that does not classify."""

    def fit(self, X: Any, y: Any = None) -> Self:
        return self._fit(X, np.unique(y, return_inverse=True)[1] if self.step.supervised and y is not None else None)

    def transform(self, X: Any) -> np.ndarray:
        return self._output(X)


class StepClassifier(ClassifierMixin, _StepEstimator):
    """The scikit-learn classifier that ``as_estimator`` makes of a classifier. It never answers ``unknown``."""

    def fit(self, X: Any, y: Any) -> Self:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        labels = column_or_1d(y.cpu() if isinstance(y, torch.Tensor) else y, warn=True)
        check_classification_targets(labels)
        self.classes_, positions = np.unique(labels, return_inverse=True)
        if len(self.classes_) == 1:
            raise InputError("A classifier needs two classes or more, and y has only one class.")
        return self._fit(X, positions)

    def predict(self, X: Any) -> np.ndarray:
        best = self._output(X).argmax(1)
        return self.classes_[best]

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the scores or, for two classes, the second's less the first's."""
        scores = self._output(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    @available_if(lambda self: isinstance(_last(self.step), Calibrated))
    def predict_proba(self, X: Any) -> np.ndarray:
        return self._output(X)


def _last(step: Step) -> Step:
    return _last(step[-1]) if isinstance(step, Pipeline) else step


def _samples(x: Any) -> Any:
    """Return the samples as an array that scikit-learn has checked. A list of chips of mixed sizes stays as it is."""
    if isinstance(x, list) and len({np.shape(each) for each in x}) > 1:
        return x
    return check_array(x.detach().cpu() if isinstance(x, torch.Tensor) else x, allow_nd=True)


def _is_chain(component: object) -> TypeGuard[Pipeline]:
    """Return whether a component's parameters are its steps. Those of a ``Recognizer`` are its own arguments."""
    return isinstance(component, Pipeline) and not isinstance(component, Recognizer)


def _parts(component: Component) -> dict[str, Any]:
    """Return a component's parameters. A pipeline's steps are named as ``make_pipeline`` names them."""
    if not _is_chain(component):
        return component.settings()
    names = [type(step).__name__.lower() for step in component]
    numbered = [
        f"{name}-{names[:i].count(name) + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)
    ]
    return dict(zip(numbered, component, strict=True))


def _nested(value: Any, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, part in _parts(value).items() if isinstance(value, Component) else []:
        found |= {f"{prefix}__{name}": part} | _nested(part, f"{prefix}__{name}")
    return found


def _changed(component: Any, path: list[str], value: Any) -> Any:
    """Return a copy with the setting at ``path`` replaced."""
    name, *deeper = path
    parts = _parts(component.clone()) if isinstance(component, Component) else {}
    if name not in parts:
        raise InputError(f"{type(component).__name__} has no parameter {name!r}. Choose from {sorted(parts)}.")
    parts[name] = _changed(parts[name], deeper, value) if deeper else value
    return Pipeline(*parts.values()) if _is_chain(component) else component.from_settings(parts)
