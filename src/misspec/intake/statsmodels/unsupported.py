"""What to do instead, for each statsmodels class that cannot be tested."""

from misspec.errors import InputError

TIME_SERIES = "Test an AutoReg, or a formula with lag() and `time`."
INSTEAD = {
    "RLM": "Test the same terms with OLS for the mean, or QuantReg for the median.",
    "GLS": "Test the same terms with OLS and `cluster` or `time`, or fit GLSAR or a MixedLM.",
    "ConditionalMNLogit": "Its groups' effects are conditioned out, so it has no residuals.",
    "ConditionalPoisson": "A formula with family='poisson' and `absorb` gives the same θ.",
    "GeneralizedPoisson": "Test its mean with family='negbin'.",
    "ZeroInflatedGeneralizedPoisson": "Fit ZeroInflatedNegativeBinomialP, or use family='zinb'.",
    "OrdinalGEE": "Use family='ordered_logit' with `cluster`.",
    "NominalGEE": "Use family='multinomial' with `cluster`.",
    "BinomialBayesMixedGLM": "Write it as a formula with (1 | g), and family='logit'.",
    "PoissonBayesMixedGLM": "Write it as a formula with (1 | g), and family='poisson'.",
    "VAR": "Test each equation by itself, as a formula with lag() and `time`.",
    **dict.fromkeys(("ARIMA", "SARIMAX", "ARDL", "UECM", "UnobservedComponents"), TIME_SERIES),
}


def unsupported(kind: str) -> InputError:
    advice = INSTEAD.get(
        kind, "If it has a residual with conditional mean zero, write that as a MomentModel."
    )
    return InputError(f"statsmodels' {kind} is not supported. {advice}")
