"""Seeded noise. Whatever comes in, the answer is a model that compiles cleanly, or a clear refusal.

RELC_FUZZ=50 runs fifty times as many cases.
"""

import gzip
import json
import os
import random

import pytest

import relc
from tests.learn.tracing import FORMATS, Call, call

ROUNDS = int(os.environ.get("RELC_FUZZ", "1"))
SAMPLE = [
    call(
        "web.GET /cart",
        0,
        50,
        call(
            "web.POST",
            2,
            10,
            call("db.read", 3, 8, kind="server", failure="Timeout"),
            kind="client",
            failure="X",
        ),
        call("web.POST", 20, 10, call("db.read", 21, 8, kind="server"), kind="client"),
        kind="server",
    ),
    call(
        "web.GET /cart",
        100,
        30,
        call("db.read", 101, 9),
        call("db.write", 102, 20, failure="Full"),
        failure="Full",
    ),
]
ODD_VALUES = [
    None, True, 0, -1, 2**70, 1e308, 1.5, float("nan"), float("inf"), "", "0", "-5", "1e999", "9" * 5000,
    "\ud800", "}\n*/ end", "AAAAAAAAAAA=", "=", [], [None], [[{}]], {}, {"low": 1}, {"spans": 3}, {"key": []},
]  # fmt: skip
ODD_BYTES = [
    b"\n",
    b"\r",
    b'"',
    b",",
    b";",
    b"[",
    b"]",
    b"{",
    b"}",
    b"\0",
    b"\xff",
    b"\xef\xbb\xbf",
    b"-",
    b"e9",
    b".",
]


def survives(learn, content):
    try:
        learned = learn(content)
    except relc.ModelError as problem:
        assert {found.code for found in problem.diagnostics if found.severity == "error"} <= {
            "bad-traces",
            "limit",
        }
        return False
    figures = learned.overall.observed
    assert 0 <= figures.reliability <= 1
    assert 0 <= figures.median <= figures.p99 < float("inf")
    return True


def damaged(data, dice):
    for _ in range(dice.randint(1, 4)):
        start = dice.randrange(len(data) + 1)
        stop = start + dice.choice([0, 1, 1, 10, 200])
        filler = dice.choice([b"", dice.choice(ODD_BYTES), dice.randbytes(2), data[start:stop] * 3])
        data = data[:start] + filler + data[stop:]
    return data[: dice.randrange(len(data) + 1)] if dice.random() < 0.2 else data


@pytest.mark.parametrize("name", FORMATS)
def test_damaged_bytes(learn, name):
    clean, dice = FORMATS[name](SAMPLE).encode(), random.Random(name)
    outcomes = set()
    for _ in range(30 * ROUNDS):
        packed = dice.random() < 0.2
        outcomes.add(survives(learn, damaged(gzip.compress(clean, mtime=0) if packed else clean, dice)))
    assert outcomes == {True, False}


@pytest.mark.parametrize("name", ["otlp", "jaeger", "zipkin"])
def test_wrong_values_in_valid_json(learn, name):
    dice, learned = random.Random(name), 0
    for _ in range(30 * ROUNDS):
        document = json.loads(FORMATS[name](SAMPLE))
        places, pending = [], [document]
        for holder in pending:
            for key in holder if isinstance(holder, dict) else range(len(holder)):
                places.append((holder, key))
                pending += [holder[key]] if isinstance(holder[key], dict | list) else []
        for holder, key in dice.sample(places, 5):
            other, other_key = dice.choice(places)
            copy = other[other_key] if isinstance(other[other_key], str | int) else None
            holder[key] = copy if dice.random() < 0.3 else dice.choice(ODD_VALUES)
        learned += survives(learn, json.dumps(document))
    assert learned > 15


def noisy_call(dice, style, start, depth):
    names, disorder, failing = style
    calls, clock = [], start
    for _ in range(dice.choice([0, 0, 1, 2, 3, 7]) if depth else 0):
        calls.append(
            noisy_call(dice, style, clock + dice.uniform(-30, 5) * (dice.random() < disorder), depth - 1)
        )
        clock = max(clock, calls[-1].start + calls[-1].duration) + dice.choice([0, 1, 20])
    duration = (clock - start + dice.choice([0, 1, 9])) * (
        dice.random() if dice.random() < disorder / 3 else 1
    )
    failure = dice.choice(["A", "B", "Handled"]) if dice.random() < failing else None
    kind = dice.choice(["client", "server", "consumer"]) if dice.random() < disorder / 3 else None
    name = dice.choice(names) + (str(depth) if len(names) % 2 else "")
    return Call(name[0], name, max(start, 0), duration, failure, calls, kind)


@pytest.mark.parametrize("seed", range(40 * ROUNDS))
def test_traces_without_any_order(learn, seed):
    dice = random.Random(seed)
    names = dice.sample(["aa", "ab", "ac", "ba", "bb", "ca"], dice.randint(1, 5))
    style = names, dice.choice([0, 0, 0.1, 0.6]), dice.choice([0, 0.1, 0.5, 0.9])
    roots = [noisy_call(dice, style, 100, dice.choice([1, 1, 2])) for _ in range(dice.choice([1, 3, 10, 40]))]
    assert survives(learn, FORMATS[dice.choice(list(FORMATS))](roots))
