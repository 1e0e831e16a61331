"""The peer's side of `storm_peer`: stormpy alone, as a script. It prints its answers and its time to solve."""

import json
import sys
import time

import stormpy

FAILURE = 'P=? [F "failed"]'


def environment(solver: str) -> stormpy.Environment:
    if solver == "lu":
        return stormpy.environments.exact()
    chosen, kinds = stormpy.Environment(), stormpy.environments
    if solver == "gauss_seidel":
        chosen.solver().set_linear_equation_solver_type(kinds.EquationSolverType.NATIVE)
        chosen.solver().native().method = kinds.NativeLinearEquationSolverMethod[solver.upper()]
        chosen.solver().native().precision = stormpy.Rational("1/1000000000000")
    else:
        chosen.solver().set_linear_equation_solver_type(kinds.EquationSolverType[solver.upper()])
    return chosen


def main(path: str, mode: str, *points: str) -> None:
    program = stormpy.parse_prism_program(path)
    formula = stormpy.parse_property(FAILURE, program)
    started = time.perf_counter()
    if mode == "rebuild":
        exact = environment("lu")
        programs = (stormpy.instantiate_constants(program, f"large={point}")[0] for point in points)
        chains = (stormpy.build_model(one, formula) for one in programs)
        values = [stormpy.model_checking(chain, formula, environment=exact).get_value(0) for chain in chains]
    elif mode == "parametric":
        chain = stormpy.build_model[stormpy.RationalFunction](program, formula)
        function = stormpy.model_checking(chain, formula, only_initial_states=True).get_value(0)
        (large,) = function.gather_variables()
        number = stormpy.RationalFunctionCoefficient
        values = [float(function.evaluate({large: number(float(point))})) for point in points]
    else:
        chain = stormpy.build_model(program, formula)
        started = time.perf_counter()
        values = [stormpy.model_checking(chain, formula, environment=environment(mode)).get_value(0)]
    print(json.dumps({"values": values, "solve": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
