"""The compiled inner loops. They take the model as data, so a new model needs no new compilation.

The interpreter is one long function so that the clock, the outcome and the random counter stay in registers.
"""

import math
from typing import Any

import numpy as np

from relc.engines.sim import code
from relc.engines.sim.code import Curve, Floats, Op, Program, Records, Shape
from relc.engines.sim.compiling import entry, inner
from relc.engines.sim.curves import clock_after
from relc.engines.sim.draws import STRIDE, Counter, binomial, draw, exponential, pick, scrambled, uniform

DONE, RUN_TOO_LONG, OUT_OF_BUDGET, OUT_OF_ROOM = range(4)


@entry
def play(
    program: Program,
    frames: Records,
    things: Records,
    searches: Records,
    seen: Floats,
    endings: Records,
    faults: Records,
    key: Counter,
    first_trial: int,
    longest_run: int,
    budget: int,
) -> tuple[int, int, int, int, float]:
    """Play a trial, which is a run or a campaign, for each of `endings`, and fill in its columns of `seen`.

    Returns why it stopped, the whole trials, the faults that they found, the instructions played, and how far
    the clock of an unfinished campaign got. `budget` bounds the instructions, and is checked between runs.
    """
    instructions, laws, entries = program.code, program.laws, program.entries
    played = found = run = 0
    for trial in range(len(endings)):
        counter = scrambled(key + Counter(first_trial + trial) * STRIDE)
        found_before, elapsed = found, 0.0
        for index in range(len(searches)):
            counter += STRIDE
            _begin_search(program.growths[index], searches[index], counter)

        while True:
            if played > budget:
                return OUT_OF_BUDGET, trial, found_before, played, elapsed
            run += 1
            last_allowed = played + longest_run
            horizon = program.duration - elapsed if program.duration else math.inf
            # `lost` is what rounding took from `now`; `worked` sums time over branches too, for `busy`.
            now = lost = worked = 0.0
            outcome = origin = 0
            at, cut = code.START, code.SUCCEEDED

            while at >= code.START:
                played += 1
                if played > last_allowed:
                    return RUN_TOO_LONG, trial, found_before, played, elapsed + now
                here, instruction = at, instructions[at]
                op, operand, at = instruction["op"], instruction["operand"], instruction["ok"]

                if op == Op.PLAIN_STEP:
                    step = program.steps[operand]
                    now, lost = _later(now, lost, instruction["number"])
                    worked += instruction["number"]
                    if step["risk"] > 0:
                        counter += STRIDE
                        if uniform(counter) < step["risk"]:
                            counter += STRIDE
                            outcome = int(draw(laws[step["faults"]], entries, counter)) >> 1
                            origin, at = step["origin"], instruction["failed"]
                    continue

                if op == Op.TOSS:
                    counter += STRIDE
                    if uniform(counter) >= instruction["number"]:
                        at = instruction["failed"]
                    continue

                if op == Op.CHOOSE:
                    counter += STRIDE
                    at = int(pick(entries, operand, instruction["size"], counter))
                    continue

                if op == Op.STEP:
                    step = program.steps[operand]
                    law = laws[step["time"]]
                    length = law["first"]
                    if law["shape"] != Shape.FIXED:
                        counter += STRIDE
                        length = draw(law, entries, counter)
                    # Twice the outcome, plus 1 if it is persistent.
                    failure, source = 0, code.NONE
                    if step["thing"] >= 0 and things[step["thing"]]["run"] == run:
                        failure = 2 * things[step["thing"]]["outcome"]
                    else:
                        if step["rate"] > 0:
                            counter += STRIDE
                            chance = uniform(counter)
                            if chance < step["rate"] * length:  # Most steps are spared the logarithm.
                                strike = -math.log1p(-chance) / step["rate"]
                                if strike < length:
                                    counter += STRIDE
                                    length, failure = strike, int(draw(laws[step["races"]], entries, counter))
                        for index in range(step["first_growth"], step["end_growth"]):
                            search, clock = searches[index], seen[step["clock"], trial]
                            if search["next_fault"] < clock:
                                counter += STRIDE
                                _draw_next_fault(program.growths[index], search, clock, counter)
                            if search["next_fault"] - clock < length:
                                length, source = search["next_fault"] - clock, index
                                failure = 2 * program.growths[index]["outcome"]
                        if failure == 0 and step["risk"] > 0:
                            counter += STRIDE
                            if uniform(counter) < step["risk"]:
                                counter += STRIDE
                                failure = int(draw(laws[step["faults"]], entries, counter))

                    time = min(length * step["slowness"], code.LONGEST)
                    if now + time >= horizon:
                        if step["clock"] >= 0:
                            seen[step["clock"], trial] += (horizon - now) / step["slowness"]
                        now, at = horizon, cut
                        continue
                    now, lost = _later(now, lost, time)
                    worked += time
                    if step["clock"] >= 0:
                        seen[step["clock"], trial] += length
                    if failure:
                        outcome, origin, at = failure >> 1, step["origin"], instruction["failed"]
                        if failure & 1:
                            things[step["thing"]]["run"] = run
                            things[step["thing"]]["outcome"] = outcome
                        if source >= 0:
                            if found == len(faults):
                                return OUT_OF_ROOM, trial, found_before, played, elapsed + now
                            fault, search = faults[found], searches[source]
                            fault["trial"], fault["growth"], fault["time"] = trial, source, elapsed + now
                            search["next_fault"] = -1.0
                            search["faults_left"] -= 1
                            found += 1
                    continue

                frame = frames[instruction["frame"]]
                if op == Op.SWITCH:
                    at = instruction["failed"]
                    for index in range(operand, operand + instruction["size"]):
                        if entries[index]["keep"] == outcome:
                            at = int(entries[index]["own"])
                            break
                elif op == Op.RAISE:
                    outcome, origin, at = operand, instruction["size"], instruction["failed"]
                elif op == Op.CALL:
                    frame["caller"], at = here, operand
                elif op == Op.RETURN:
                    caller = instructions[frame["caller"]]
                    at = caller["failed"] if operand else caller["ok"]

                elif op == Op.COUNT:
                    counter += STRIDE + STRIDE
                    rounds = draw(laws[operand], entries, counter - STRIDE)
                    whole = np.floor(rounds)
                    frame["rounds"], frame["backoff"] = whole + (uniform(counter) < rounds - whole), 1.0
                elif op == Op.REPEAT:
                    if frame["rounds"] < 1:
                        at = instruction["failed"]
                        continue
                    frame["rounds"] -= 1
                    if operand >= 0:
                        counter += STRIDE
                        time = min(draw(laws[operand], entries, counter) * frame["backoff"], code.LONGEST)
                        frame["backoff"] = min(frame["backoff"] * instruction["number"], 1e308)
                        now, lost = _later(now, lost, time)
                        worked += time
                        if now >= horizon:
                            now, at = horizon, cut

                elif op == Op.ENTER:
                    use = program.uses[operand]
                    thing = things[use["thing"]]
                    if thing["run"] != run:
                        counter += STRIDE
                        thing["run"], thing["breaks_at"] = run, _breaking_time(use, counter)
                    counter += STRIDE
                    if now > thing["breaks_at"] or uniform(counter) < use["loss"]:
                        outcome, origin, at = use["outcome"], use["origin"], instruction["failed"]
                elif op == Op.LEAVE:
                    use = program.uses[operand]
                    if now > things[use["thing"]]["breaks_at"]:
                        outcome, origin, at = use["outcome"], use["origin"], instruction["failed"]

                elif op == Op.FORK:
                    frame["start"] = frame["latest"] = now
                    frame["start_lost"] = frame["latest_lost"] = lost
                    frame["outcome"] = frame["wrong"] = frame["missing"] = 0
                    frame["cut"] = cut
                elif op == Op.BRANCH:
                    if now > frame["latest"]:
                        frame["latest"], frame["latest_lost"] = now, lost
                    now, lost, cut = frame["start"], frame["start_lost"], instruction["failed"]
                elif op == Op.WORST:
                    if outcome > frame["outcome"]:
                        frame["outcome"], frame["origin"] = outcome, origin
                elif op == Op.WRONG:
                    frame["wrong"] += 1
                elif op == Op.MISSING:
                    frame["missing"] += 1
                elif op == Op.JOIN:
                    if frame["latest"] > now:
                        now, lost = frame["latest"], frame["latest_lost"]
                    cut = frame["cut"]
                    if now >= horizon:
                        at = cut
                    elif frame["outcome"]:
                        outcome, origin, at = frame["outcome"], frame["origin"], instruction["failed"]
                elif op == Op.VERDICT:
                    counter += STRIDE
                    vote = program.votes[operand]
                    verdict = _verdict(vote, frame["wrong"], frame["missing"], entries, counter)
                    if verdict:
                        outcome, origin, at = verdict, vote["origin"], instruction["failed"]

                elif op == Op.VISIT:
                    seen[operand, trial] += 1
                elif op == Op.OPEN:
                    things[instruction["size"]]["depth"] += 1
                    frame["worked"], worked = worked, 0.0
                elif op == Op.CLOSE:
                    thing = things[instruction["size"]]
                    thing["depth"] -= 1
                    if thing["depth"] == 0:  # Time inside two uses of one resource counts once.
                        seen[operand + code.BUSY, trial] += worked
                    worked += frame["worked"]
                    usage = max(seen[operand + code.USAGE, trial], now)
                    seen[operand + code.USAGE, trial] = usage
                    seen[operand + code.USED, trial] = 1
                    seen[operand + code.WEAR, trial] = usage * instruction["number"]

            elapsed += now
            if now >= horizon or elapsed >= program.duration:
                break

        seen[code.TIME_COLUMN, trial] = elapsed
        ending = endings[trial]
        ending["outcome"], ending["origin"] = (outcome, origin) if at == code.FAILED else (0, 0)
    return DONE, len(endings), found, played, 0.0


@inner
def _later(now: float, lost: float, time: float) -> tuple[float, float]:
    """Kahan's sum, so that a million steps of 0.1 s end within a rounding of 100,000 s."""
    time += lost
    later = now + time
    return later, time - (later - now)


@inner
def _breaking_time(use: Any, counter: Counter) -> float:
    """Drawn at a run's first use of the resource, but counted from the run's start."""
    counter = scrambled(counter)
    if uniform(counter) < use["down"]:
        return -1.0
    mttf: float = use["mttf"]
    return mttf * exponential(counter + STRIDE) if mttf < math.inf else mttf


@inner
def _verdict(vote: Any, wrong: int, missing: int, entries: Records, counter: Counter) -> int:
    if missing <= vote["tolerate"]:
        if vote["versions"] - wrong - missing >= vote["majority"]:
            return 0
        if wrong >= vote["majority"] and uniform(counter) < entries[vote["agree"] + wrong]["keep"]:
            return int(vote["undetected"])
    return int(vote["detected"])


@inner
def _begin_search(growth: Any, search: Any, counter: Counter) -> None:
    search["next_fault"] = -1.0
    if growth["curve"] == Curve.JELINSKI_MORANDA:  # Each fault has escaped the earlier testing, or not.
        search["faults_left"] = binomial(growth["a"], math.exp(-growth["b"] * growth["tested"]), counter)


@inner
def _draw_next_fault(growth: Any, search: Any, clock: float, counter: Counter) -> None:
    """Both clocks here count from the campaign's start. The fault waits there for the step that reaches it."""
    if growth["curve"] == Curve.JELINSKI_MORANDA:
        search["next_fault"] = clock + exponential(counter) / (growth["b"] * search["faults_left"])
    else:
        later = clock_after(growth, growth["tested"] + clock, exponential(counter))
        search["next_fault"] = max(later - growth["tested"], clock)


@entry
def repair(
    faults: Records,
    teams: Records,
    rates: Floats,
    free_at: Floats,
    begun: Floats,
    finished: Floats,
    key: Counter,
    first_trial: int,
) -> None:
    """Fill in when each repair begins and ends. `faults` are in order; `teams` has each one's team, or NONE."""
    trial, counter = -1, key
    for index in range(len(faults)):
        if faults[index]["trial"] != trial:
            trial = faults[index]["trial"]
            counter = scrambled(scrambled(key) + Counter(first_trial + trial) * STRIDE)
            for team in range(len(free_at)):
                free_at[team] = 0.0
        counter += STRIDE
        team, found_at = teams[index], faults[index]["time"]
        begun[index] = finished[index] = found_at
        if team >= 0:
            begun[index] = max(found_at, free_at[team])
            finished[index] = free_at[team] = begun[index] + exponential(counter) / rates[team]
