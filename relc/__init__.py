"""Predict the reliability of a software architecture before it is built."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relc.diagnostics import Diagnostic as Diagnostic
    from relc.diagnostics import LimitError as LimitError
    from relc.diagnostics import ModelError as ModelError
    from relc.diagnostics import Refusal as Refusal
    from relc.diagnostics import RelcError as RelcError
    from relc.learn import learn_model as learn_model
    from relc.learn.results import LearnedModel as LearnedModel
    from relc.model import Model as Model
    from relc.model import load as load
    from relc.model import loads as loads
    from relc.model.results import Check as Check
    from relc.model.results import Requirement as Requirement
    from relc.model.results import Result as Result
    from relc.report import build_report as build_report
    from relc.studies.campaigns import grow as grow
    from relc.studies.campaigns import grow_sweep as grow_sweep
    from relc.studies.comparison import compare as compare
    from relc.studies.credibility import uncertainty as uncertainty
    from relc.studies.ranking import rank as rank
    from relc.studies.release import release as release
    from relc.studies.results.compare import Comparison as Comparison
    from relc.studies.results.grow import CampaignResult as CampaignResult
    from relc.studies.results.grow import CampaignSweep as CampaignSweep
    from relc.studies.results.rank import Ranking as Ranking
    from relc.studies.results.solve import Solution as Solution
    from relc.studies.results.sweep import Sweep as Sweep
    from relc.studies.results.uncertainty import Uncertainty as Uncertainty
    from relc.studies.solving import solve as solve
    from relc.studies.sweeps import sweep as sweep
    from relc.syntax.formatter import format_file as format_file
    from relc.syntax.formatter import format_text as format_text

__version__ = "0.1.0"

# Each name is imported on first use, so that the command line starts quickly.
_EXPORTS = {
    "relc.diagnostics": ("Diagnostic", "LimitError", "ModelError", "Refusal", "RelcError"),
    "relc.learn": ("learn_model",),
    "relc.learn.results": ("LearnedModel",),
    "relc.model": ("Model", "load", "loads"),
    "relc.model.results": ("Check", "Requirement", "Result"),
    "relc.report": ("build_report",),
    "relc.studies.results.grow": ("CampaignResult", "CampaignSweep"),
    "relc.studies.campaigns": ("grow", "grow_sweep"),
    "relc.studies.comparison": ("compare",),
    "relc.studies.credibility": ("uncertainty",),
    "relc.studies.ranking": ("rank",),
    "relc.studies.release": ("release",),
    "relc.studies.results.compare": ("Comparison",),
    "relc.studies.results.rank": ("Ranking",),
    "relc.studies.results.solve": ("Solution",),
    "relc.studies.results.sweep": ("Sweep",),
    "relc.studies.results.uncertainty": ("Uncertainty",),
    "relc.studies.solving": ("solve",),
    "relc.studies.sweeps": ("sweep",),
    "relc.syntax.formatter": ("format_file", "format_text"),
}
__all__ = [name for names in _EXPORTS.values() for name in names]


def __getattr__(name: str) -> Any:
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'relc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
