"""Reading what earlier releases stored. Files are never rewritten: their checksums must hold."""

from misspec.tables.store import Record

# Format 1 named a model's kind, where later ones list its traits.
TRAITS_OF_KIND = {
    "gaussian": {"is_linear": True},
    "penalised": {"is_linear": True, "has_own_theta": True},
    "iv": {"is_linear": True, "is_instrumented": True},
    "moment": {"has_own_theta": True},
    **{kind: {"is_unbounded": True} for kind in ("poisson", "negbin", "gamma", "glm")},
}


def current_fit_record(stored: Record, columns: Record) -> Record:
    """The content of a `theta-*.json` as this release would write it, given its moments' table."""
    if stored["format_version"] < 2:
        about = dict(stored["about"])
        traits = TRAITS_OF_KIND.get(about.pop("kind"), {})
        stored = dict(stored, traits=traits, about=about, codes={}, time=None, equations=[{}])
    if stored["format_version"] < 3:
        stored = dict(stored, traits=stored["traits"] | _traits_of_format_3(stored, columns))
    if stored["format_version"] < 4:
        stored = dict(stored, is_partial=stored["traits"].get("has_several_residuals", False))
    return stored


def _traits_of_format_3(stored: Record, columns: Record) -> Record:
    """Earlier formats left these to be told from the columns."""
    is_bounded = not stored["traits"].get("is_unbounded")
    is_binary = is_bounded and "variance" in columns and columns["outcome"].isin((0, 1)).all()
    is_plain = "index" in columns and not {"variance", "instruments:0", "effects:0"} & {*columns}
    return {
        "is_censored": stored["about"]["null"].startswith("the hazard"),
        "has_known_law": bool(is_binary or "density" in columns),
        "is_least_squares": is_plain and not stored["about"].get("smooths"),
    }
