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


def current_fit_record(stored: Record) -> Record:
    """The content of a `theta-*.json`, as this release would write it."""
    if stored["format_version"] > 1:
        return stored
    about = dict(stored["about"])
    traits = TRAITS_OF_KIND.get(about.pop("kind"), {})
    return {
        **stored,
        "traits": traits,
        "about": about,
        "codes": {},
        "time": None,
        "equations": [{}],
    }
