"""Each kind of untidiness is handled, and counted in a warning."""

import json

import pytest

import relc
from relc.syntax.words import DECLARATIONS, FUNCTIONS, MEASURES, RESERVED, UNITS
from tests.learn.tracing import (
    as_otlp_lines,
    as_zipkin,
    call,
    in_turn,
    numbered,
    service_text,
    zipkin_span,
)


def said(learned):
    return "\n".join(found.message for found in learned.warnings)


def value(learned, query):
    return relc.loads(learned.text).check(query).value


def remote(path, start, duration, server, failure=None):
    """A client's span, and the server's inside it unless `server` is None."""
    inner = [call(server, start + 1, duration - 2, kind="server")] if server else []
    return call(path, start, duration, *inner, kind="client", failure=failure)


def test_a_failure_belongs_to_its_origin(learn):
    failed = call(
        "web.get", 0, 9, call("api.get", 1, 7, call("db.read", 2, 5, failure="Down"), failure="Http500")
    )
    failed.failure = "Http502"
    learned = learn([failed, call("web.get", 0, 9, call("api.get", 1, 7, call("db.read", 2, 5)))])
    assert "failure Down, Error\n" in learned.text
    assert [value(learned, query) for query in ("blame(db)", "blame(api)", "failure(Down)")] == [0.5, 0, 0.5]
    assert learned.text.count("fails_Error = 0 of 2") == 2


def test_a_failure_passes_through_an_unmarked_span(learn):
    inner = call("api.prepare", 1, 7, call("db.read", 2, 5, failure="Down"))
    learned = learn([call("api.get", 0, 9, inner, failure="Internal")])
    assert value(learned, "blame(db)") == 1
    assert "1 span not marked as failed" in said(learned)


def test_a_rollback_does_not_take_the_blame(learn):
    good, bad = (
        in_turn("api.put", "db.write", "db.commit"),
        in_turn("api.put", "db.write!Full", "db.rollback"),
    )
    bad.failure = "Http500"
    learned = learn([good, good, good, bad])
    assert value(learned, "blame(db.write)") == 0.25
    assert value(learned, "time") == pytest.approx(0.022)
    assert "1 call made after a fatal failure" in said(learned)


def test_a_timeout_keeps_its_own_time(learn):
    quick = [call("api.get", 0, 10 + number % 3) for number in range(18)]
    learned = learn([*quick, *[call("api.get", 0, 5000, failure="Timeout")] * 2])
    assert value(learned, "time(ok)") == pytest.approx(0.011, rel=0.002)
    assert value(learned, "time(Timeout)") == pytest.approx(5)


def test_duplicates_count_once(learn):
    lines = as_otlp_lines([in_turn("api.get", "db.read!Down", failure="Down"), in_turn("api.get", "db.read")])
    learned = learn(lines * 2)
    assert learned.text == learn(lines).text
    assert "4 spans recorded again" in said(learned)


def test_a_zipkin_span_may_arrive_in_parts(learn):
    whole = zipkin_span(*next(numbered([call("api.get", 0, 10, kind="server")])))
    late = {"traceId": whole["traceId"], "id": whole["id"], "tags": {"error": "Lost"}}
    assert learn(json.dumps([late, whole])).text == learn([call("api.get", 0, 10, failure="Lost")]).text


def test_zipkin_sides_that_share_an_id_read_like_two_spans(learn):
    server = call("api.find", 3, 6, call("api.SELECT", 4, 2, kind="client"), kind="server")
    traces = [call("web.home", 0, 12, call("web.GET", 1, 10, server, kind="client"))]
    root, client, server, query = json.loads(as_zipkin(traces))
    server |= {"id": client["id"], "parentId": root["id"], "shared": True}
    query["parentId"] = client["id"]
    learned = learn(json.dumps([query, server, client, root]))
    assert (learned.text, learned.warnings) == (learn(traces).text, ())


def test_pieces_of_traces_are_not_requests(learn):
    spans = json.loads(as_zipkin([in_turn("api.get", "db.read"), in_turn("api.get", "db.read!Down")]))
    learned = learn(json.dumps([spans[0], spans[1], spans[3]]))
    assert (learned.overall.requests, value(learned, "reliability")) == (1, 1)
    assert "1 orphan from the middle of a trace" in said(learned)


def test_requests_from_an_untraced_caller_are_requests(learn):
    traces = [in_turn("api.get", "db.read"), in_turn("api.get", "db.read")]
    learned = learn(json.dumps([{"parentId": "abc"} | span for span in json.loads(as_zipkin(traces))]))
    assert learned.text == learn(traces).text
    assert "2 orphans at the top of a trace" in said(learned)


def test_a_cycle_of_parents_is_cut(learn):
    first, second = json.loads(as_zipkin([in_turn("api.get", "db.read")]))
    learned = learn(json.dumps([first | {"parentId": second["id"]}, second]))
    assert value(learned, "visits(db.read)") == 1
    assert "1 cycle of parent ids" in said(learned)


@pytest.mark.parametrize("skew", [-3_600_000, -25, 25, 3_600_000])
def test_skew_behind_a_client_changes_nothing(learn, skew):
    def trace(skew):
        server = call("db.read", 2 + skew, 8, call("db.seek", 3 + skew, 4), kind="server")
        return [
            call("api.get", 0, 30, call("api.GET", 1, 10, server, kind="client"), call("api.draw", 12, 9))
        ]

    learned = learn(trace(skew))
    assert learned.text == learn(trace(0)).text
    assert "1 span timed by a skewed clock" in said(learned)


def test_skew_between_siblings_is_not_concurrency(learn):
    learned = learn([call("api.get", 100, 22, call("users.find", 101, 10), call("stock.find", 96, 10))])
    assert "parallel" not in learned.text
    assert value(learned, "time") == pytest.approx(0.022)


def test_work_that_is_not_awaited_gets_a_scenario_of_its_own(learn):
    def order(mail_time, failure=None):
        consumer = call("mail.send", 5, 2, kind="consumer", failure=failure)
        return call("api.order", 0, 10, call("api.publish", 1, 8, consumer), call("api.audit", 9, mail_time))

    learned = learn([order(500, "Bounced"), order(300), order(0.5)])
    assert service_text(learned.text, "order") == "call publish"
    assert (value(learned, "reliability"), value(learned, "time")) == (1, pytest.approx(0.01))
    assert relc.loads(learned.text, scenario="send").check("failure(Bounced)").value == pytest.approx(1 / 3)
    assert "6 spans not awaited" in said(learned)


def test_failures_of_unawaited_work_do_not_reach_requests(learn):
    def order(failure):
        job = call(
            "jobs.run", 20, 9, call("db.write", 21, 5, failure=failure), kind="consumer", failure=failure
        )
        return call("api.order", 0, 10, call("db.write", 1, 5), job)

    learned = learn([order("Locked" if number % 4 == 0 else None) for number in range(80)])
    assert value(learned, "reliability") == 1
    assert relc.loads(learned.text, scenario="run").check("blame(db)").value == pytest.approx(0.25)


def test_a_caller_that_gives_up_is_the_origin_and_takes_its_own_time(learn):
    gave_up = call(
        "api.GET", 0, 100, call("db.read", 1, 4000, kind="server"), kind="client", failure="Timeout"
    )
    learned = learn([gave_up, *[remote("api.GET", 0, 10, "db.read")] * 9])
    assert value(learned, "blame(api)") == pytest.approx(0.1)
    assert value(learned, "time") == pytest.approx(0.019)


def test_a_server_that_stays_open_after_answering_is_still_called(learn):
    lingering = call("api.GET", 0, 10, call("db.read", 1, 50, kind="server"), kind="client")
    learned = learn([lingering, remote("api.GET", 0, 10, "db.read")])
    assert (value(learned, "visits(db.read)"), value(learned, "time")) == (1, pytest.approx(0.01))
    assert "1 span still open" in said(learned)


def test_clients_of_one_name_are_told_apart_by_whom_they_reach(learn):
    good = call(
        "web.home", 0, 40, remote("web.GET", 1, 10, "users.find"), remote("web.GET", 12, 10, "ads.pick")
    )
    refused = remote("web.GET", 12, 10, None, failure="Refused")
    learned = learn([good, good, call("web.home", 0, 40, good.calls[0], refused, failure="Refused")])
    assert service_text(learned.text, "home") == "call users_find call ads_pick"
    assert service_text(learned.text, "ads_pick") == "step remote fails Refused: 1 of 3 call ads.pick"


def test_a_proxy_does_not_mix_up_its_requests(learn):
    def request(name, failure=None):
        served = call(f"shop.{name}", 2, 5, failure=failure)
        return call(
            f"app.{name}", 0, 9, call("proxy.ingress", 1, 7, served, failure=failure), failure=failure
        )

    learned = learn([request("browse")] * 20 + [request("pay", "Down"), request("pay")] * 5, predict=True)
    assert [entry.predicted.reliability for entry in learned.entry_points] == [1, 0.5]


def test_recursion_is_unrolled(learn):
    def walk(depth):
        return call(
            "tree.walk" if depth % 3 else "leaf.visit", 0, depth + 1, *([walk(depth - 1)] if depth else [])
        )

    learned = learn([walk(2), walk(5), walk(8)])
    assert value(learned, "time") == pytest.approx(0.006)
    assert "2 recursive operations" in said(learned)


def test_recursion_thousands_deep_is_folded(learn):
    span = call("tree.walk", 0, 1)
    for depth in range(2, 3001):
        span = call("tree.walk", 0, depth, span)
    learned = learn([span])
    assert value(learned, "time") == pytest.approx(3, rel=0.002)
    assert "2,989 spans in deep recursion" in said(learned)


@pytest.mark.parametrize(
    ("names", "patterns"),
    [
        (["GET /users/17/cart", "GET /users/4/cart?page=2"], ["GET /users/{id}/cart"]),
        (["get 550e8400-e29b-41d4-a716-446655440000", "get 5f3c9a1be07d"], ["get {id}"]),
        (["SELECT a FROM t WHERE id = 7 AND b='x'"], ["SELECT a FROM t WHERE id = {id} AND b={id}"]),
        ([f"job-{number}" for number in range(12)], ["job-{id}"]),
        ([f"GET /users/{chr(97 + number) * 4}/home" for number in range(25)], ["GET /users/{id}/home"]),
        (["GET /v1/s3", "GET /v2/s3", "step_1", "step_2", "sha256sum", "base64decode"], None),
        ([f"stage{number}" for number in range(12)] * 5, None),
    ],
)
def test_ids_in_names(learn, names, patterns):
    learned = learn([call(f"web.{name}", 0, 1) for name in names])
    assert [entry.operation for entry in learned.entry_points] == (patterns or list(dict.fromkeys(names)))
    assert ("with an id or a value inside" in said(learned)) == bool(patterns)


def test_messages_in_place_of_failure_types_are_bounded(learn):
    learned = learn([call("api.get", 0, 1, failure=f"Oops{number}") for number in range(60)])
    assert value(learned, "failure(Error)") == pytest.approx(20 / 60)
    assert "20 rare failure types" in said(learned)


HOSTILE = [
    'x }\nimport "secrets.rel"\ncomponent Y {', "*/ require 0 /*", "a\rrequire 0", "a\u2028require 0", "\u202eevil",
    "\x1b[2Jx", "9lives", "\u0301accent", "💥", "_", "", "ResourceDown", "Handled", "Ａ", "A", "x" * 1000,
    "名前", "\ud800",
]  # fmt: skip
KEYWORDS = [
    *RESERVED, *UNITS, *DECLARATIONS, *MEASURES, *FUNCTIONS, "call", "step", "takes", "fails", "on", "of", "in",
    "if", "state", "catch", "detect", "delay", "backoff", "with", "via", "persistent", "service", "provides",
]  # fmt: skip


@pytest.mark.parametrize("names", [HOSTILE, KEYWORDS[:30], KEYWORDS[30:]])
def test_text_from_a_trace_never_becomes_code(learn, names):
    traces = []
    for name, other in zip(names, [*names[1:], names[0]], strict=True):
        attempts = [call("x.x", 1 + at, 1, failure=name or "X") for at in range(2)]
        traces.append(call("x.x", 0, 9, *attempts))
        traces[-1].component = traces[-1].name = name
        for attempt in attempts:
            attempt.component, attempt.name = other, f"{name} "
    model = relc.loads(learn(traces).text)
    assert (model.design.requirements, len(model.design.program.files)) == ((), 1)
    assert model.check("time").value == pytest.approx(0.009, rel=0.25)
