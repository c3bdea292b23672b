"""Every test, with what the workflow must know to plan it. This file stays cheap to import."""

from dataclasses import dataclass
from typing import Annotated

from misspec.errors import InputError, suggestion
from misspec.settings import Inference, one_of


@dataclass(frozen=True)
class Entry:
    label: str
    # This names the `Method` subclass.
    place: str
    # The ways to get its p-value, the default first.
    inferences: tuple[Inference, ...] = ("bootstrap",)
    # It learns a direction; from a training split; with a regressor that the user may choose.
    learns: bool = False
    splits: bool = False
    takes_learner: bool = False
    takes_multiplier: bool = True
    # It projects out the error in θ, so any consistent θ will do.
    projects: bool = True
    takes_several_residuals: bool = False
    # It covers time and two-way clusters.
    takes_any_dependence: bool = True
    # It says where the model fails. A report's verdict comes from such a test.
    explains: bool = False
    # It shares its work among threads itself, rather than through BLAS.
    has_own_threads: bool = False
    # This names its form for a table that is read in batches, if it has one.
    in_batches: str = ""


def _svm(label: str, place: str, in_batches: str = "") -> Entry:
    return Entry(
        label,
        place,
        ("analytic", "bootstrap"),
        learns=True,
        splits=True,
        has_own_threads=True,
        in_batches=in_batches,
    )


METHODS = {
    "adaptive": Entry(
        "Adaptive",
        "misspec.methods.adaptive.method:Adaptive",
        learns=True,
        takes_learner=True,
        takes_several_residuals=True,
        takes_multiplier=False,
        explains=True,
        has_own_threads=True,
        in_batches="misspec.partitioned.adaptive:SummedAdaptive",
    ),
    "nusvm": _svm("ν-SVM", "misspec.methods.svm.method:NuSvm"),
    "ocsvm": _svm(
        "One-class SVM",
        "misspec.methods.svm.method:OneClassSvm",
        "misspec.partitioned.svm:SummedSvm",
    ),
    "gp": Entry("GP", "misspec.methods.quadratic:Gp", takes_any_dependence=False),
    "kcm": Entry(
        "KCM", "misspec.methods.quadratic:Kcm", projects=False, takes_any_dependence=False
    ),
    "icm": Entry(
        "ICM", "misspec.methods.quadratic:Icm", projects=False, takes_any_dependence=False
    ),
}
DEFAULT_METHOD = next(iter(METHODS))
MethodName = Annotated[str, one_of(METHODS)]


def entry_of(method: str) -> Entry:
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}. {suggestion(method, METHODS)}")
    return METHODS[method]


def choose_inference(method: str, inference: str | None) -> str:
    entry = entry_of(method)
    if inference is not None and inference not in entry.inferences:
        allowed = " or ".join(map(repr, entry.inferences))
        raise InputError(f"The {entry.label} test takes inference={allowed}, not {inference!r}.")
    return inference or entry.inferences[0]
