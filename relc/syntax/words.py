"""The words of the language that the grammar reads as ordinary names."""

from fractions import Fraction

UNITS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "\u00b5s": Fraction(1, 10**6),
    "\u03bcs": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "day": Fraction(86_400),
    "days": Fraction(86_400),
    "year": Fraction(31_557_600),
    "years": Fraction(31_557_600),
}
TRUTHS = {"true": Fraction(1), "false": Fraction(0)}
RESERVED = ("ok", "end", "else", "true", "false")
RESOURCE_DOWN = "ResourceDown"

FUNCTIONS = ("min", "max", "exp", "log", "sqrt", "floor", "ceil")
DISTRIBUTIONS = {
    "exponential": ("mean",),
    "uniform": ("low", "high"),
    "gamma": ("mean", "shape"),
    "lognormal": ("median", "sigma"),
    "normal": ("mean", "sd"),
    "samples": ("file", "unit"),
    "geometric": ("mean",),
    "poisson": ("mean",),
}
GROWTH_MODELS = {
    "goel_okumoto": ("a", "b"),
    "generalized_goel_okumoto": ("a", "b", "c"),
    "s_shaped": ("a", "b"),
    "duane": ("b", "c"),
    "log_logistic": ("a", "b", "c"),
    "jelinski_moranda": ("n", "b"),
}
MEASURES = ("reliability", "failure", "blame", "time", "usage", "used", "busy", "survival", "visits")
STATISTICS = ("quantile", "P", "stdev")

DECLARATIONS = (
    "import", "failure", "param", "interface", "component", "instance",
    "resource", "scenario", "variant", "require", "campaign",
)  # fmt: skip
