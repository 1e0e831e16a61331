"""Strategies for damaged and odd input."""

import re
from pathlib import Path

from hypothesis import strategies as st

from relc.syntax import words
from tests.generated import seeded_models

ROOT = Path(__file__).parents[2]
SEEDS = [path.read_text("utf-8") for path in sorted((ROOT / "examples").glob("*.rel"))]
SEEDS += seeded_models(25, seed=8, size=6)

_TOKEN = re.compile(r"//.*|\d[\d._]*(?:e-?\d+)?|\w+|->|[<>=!]=|\S")
_KEYWORDS = sorted(set(re.findall(r"'([^'\s]+)'", (ROOT / "grammar/rel.tx").read_text("utf-8"))))
_NUMBERS = [
    "0", "1", "2", "0.5", "3", "1e-300", "1e300", "1e-15", "1e9", "1e18", "0.999999999999", "1.00001", "100%",
    "true", "-1", "1e-200", "1e200", "700", "40",
]  # fmt: skip
_ODD = [
    ";",
    "#",
    '"',
    "/*",
    "*/",
    "//",
    "\n",
    "\u00a0",
    "é",
    "\u0301",
    "５",
    "→",
    "\\",
    "1,5",
    "1.",
    '"x"',
    "\ud800",
]
_OPERATORS = ["+", "-", "*", "/", "^", "<", "<=", "==", ">="]
_VOCABULARY = [
    *_KEYWORDS, *_NUMBERS, *_ODD, *_OPERATORS, *words.UNITS, *words.RESERVED, *words.FUNCTIONS,
    *words.DISTRIBUTIONS, *words.MEASURES, *words.STATISTICS, "ResourceDown", "a", "b",
]  # fmt: skip


def expressions(names=("p",), functions=(*words.FUNCTIONS, *words.DISTRIBUTIONS)):
    numbers = st.sampled_from(_NUMBERS)
    atoms = numbers | st.builds("{}{}".format, numbers, st.sampled_from([" s", " ns", " years", "/h"]))
    return st.recursive(
        atoms | st.sampled_from(names),
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from(_OPERATORS), inner)
            | st.builds(
                "{}({})".format, st.sampled_from(functions), st.lists(inner, max_size=2).map(", ".join)
            )
            | st.builds("{{ {}: 0.5, {}: 0.5 }}".format, inner, inner)
        ),
        max_leaves=5,
    )


def token_soup():
    return st.lists(st.sampled_from(_VOCABULARY), max_size=30).map(" ".join)


@st.composite
def mutated(draw):
    """A model with a few tokens dropped, doubled or replaced."""
    text, dice = draw(st.sampled_from(SEEDS)), draw(st.randoms(use_true_random=True))
    for _ in range(dice.randint(1, 3)):
        tokens = list(_TOKEN.finditer(text))
        victim, other = dice.choice(tokens), dice.choice(tokens)[0]
        names = [token[0] for token in tokens if token[0].isidentifier() and token[0] not in _KEYWORDS]
        alike = dice.choice(names if victim[0] in names else _VOCABULARY)
        new = dice.choice(["", other, f"{victim[0]} {other}", f"{victim[0]},", alike, alike, alike])
        text = text[: victim.start()] + new + text[victim.end() :]
    return text


@st.composite
def with_odd_numbers(draw):
    """A model with a few numbers replaced by extreme ones."""
    text, dice = draw(st.sampled_from(SEEDS)), draw(st.randoms(use_true_random=True))
    for _ in range(dice.randint(1, 3)):
        if numbers := [token for token in _TOKEN.finditer(text) if token[0][0].isdigit()]:
            victim = dice.choice(numbers)
            text = text[: victim.start()] + dice.choice(_NUMBERS) + text[victim.end() :]
    return text
