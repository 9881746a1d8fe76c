"""The pickle of a ``Cycled``: a versioned dict of plain data.

It holds tensors, numbers, and objects of the public API such as the model, the covariances and the
solver. It names no private class, so those are free to change. The keys here, and the names of the
tables, are a format: a change to them takes a new ``VERSION`` and a migration from the last.
"""

from __future__ import annotations

from typing import Any

from torchda.cycling.plan import Plan, Results
from torchda.cycling.windows import Windows
from torchda.engine import Backend
from torchda.problems.description import Description, per_step
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.solvers.default.solver import Default
from torchda.solvers.ensemble.filter_pass import Carry
from torchda.solvers.stopping import Limits

State = dict[str, Any]
VERSION = 4


def encode(plan: Plan, results: Results, problem: Description) -> State:
    """Return the state of a run."""
    scheme = plan.scheme
    method, window, shift = scheme if isinstance(scheme, Windows) else (scheme, None, None)
    return {
        "version": VERSION,
        "problem": problem,
        "method": None if isinstance(method, Default) else method,
        "window": window,
        "shift": shift,
        "limits": vars(plan.limits),
        "options": {
            "backend": plan.backend,
            "keep_ensembles": plan.keep_ensembles,
            "differentiable": plan.differentiable,
            "progress": plan.progress,
            "reject": plan.reject,
            "carry_covariance": plan.carry_covariance,
            "rank": plan.rank,
        },
        "steps": results.steps,
        "tables": results.tables,
        "innovations": results.innovations,
        "residuals": results.residuals,
        "backend": (results.backend.name, results.backend.reason),
        "carry": _plain(results.carry),
        "restarts": list(map(_plain, results.restarts)),
        "sources": results.sources,
        "rejected": results.rejected,
    }


def _plain(carry: Carry) -> State:
    return {
        "generator": carry.random,
        "states": carry.held,
        "finite": carry.alive,
        "steps": list(carry.steps),
        "model_errors": dict(carry.errors),
        "times_done": carry.done,
        "inflation": carry.inflation,
        "covariance": dict(carry.covariance),
    }


def migrated(state: State) -> State:
    """Return the state of this or any earlier release in the present version."""
    if "_plan" in state:
        state = _from_unversioned(state)
    if state["version"] == 1:
        state = _from_version_1(state)
    if state["version"] == 2:
        count = len(state["problem"]["arguments"]["observations"])
        state = state | {"version": 3, "sources": tuple(range(count))}
    if state["version"] == 3:  # it has no tables of the likelihood
        state = state | {"version": 4}
    if state["version"] > VERSION:
        raise ValueError(
            f"this Cycled was pickled in format version {state['version']}, which is newer than "
            f"the version {VERSION} that this torchda reads: upgrade torchda"
        )
    return state


def decode(state: State) -> tuple[Plan, Results, Description]:
    """Invert ``encode``."""
    scheme = state["method"]
    if state["window"] is not None:
        scheme = Windows(Default() if scheme is None else scheme, state["window"], state["shift"])
    names = ("steps", "tables", "innovations", "residuals", "sources")
    found: State = {name: state[name] for name in names} | {"rejected": state.get("rejected")}
    carry, restarts = _carry(state["carry"]), tuple(map(_carry, state["restarts"]))
    results = Results(**found, carry=carry, backend=Backend(*state["backend"]), restarts=restarts)
    return Plan(scheme, Limits(**state["limits"]), **state["options"]), results, state["problem"]


def _carry(saved: State) -> Carry:
    return Carry(
        random=saved["generator"],
        held=saved["states"],
        alive=saved["finite"],
        steps=saved["steps"],
        errors=saved["model_errors"],
        done=saved["times_done"],
        inflation=saved.get("inflation"),
        covariance=saved.get("covariance", {}),
    )


def _from_version_1(old: State) -> State:
    """Add ``restarts``.

    With bounds on the state, version 1 used the background in the first window alone. Such a run
    keeps its results, and starts over if it is resumed.
    """
    carry = old["carry"]
    if len(old["innovations"]) > len(old["problem"]["arguments"]["observations"]):
        carry = _plain(Carry(carry["generator"]))
    return old | {"version": 2, "carry": carry, "restarts": []}


def _from_unversioned(old: dict[str, Any]) -> State:
    """Return version 1 from the attributes that release 0.1.0 pickled.

    Its private objects are read through ``vars`` or by position, under the names of that release.
    Do not rename anything here when the classes change.
    """
    plan = vars(old["_plan"])
    scheme = plan["scheme"]
    method, window, shift = scheme if isinstance(scheme, tuple) else (scheme, None, None)
    innovations, residuals = old["_departures"]
    options = ("backend", "keep_ensembles", "differentiable", "progress")
    carry = ("generator", "states", "finite", "steps", "model_errors", "times_done")
    own = "_plan _tables _departures _carry problem steps backend batch_shape".split()
    return {
        "version": 1,
        "added": {name: value for name, value in old.items() if name not in own},
        "problem": _unversioned_problem(old["problem"]),
        "method": method,
        "window": window,
        "shift": shift,
        "limits": vars(plan["limits"]),
        "options": {name: plan[name] for name in options},
        "steps": old["steps"],
        "tables": old["_tables"],
        "innovations": innovations,
        "residuals": residuals,
        "backend": (str.__str__(old["backend"]), vars(old["backend"])["reason"]),
        "carry": dict(zip(carry, old["_carry"], strict=True)),
    }


def _unversioned_problem(problem: object) -> Description:
    old = vars(problem)
    same = ("model", "background", "background_cov", "steps", "state_shape", "start_time")
    arguments = {name: old[name] for name in same}
    arguments["observations"] = [
        {name: vars(instrument)[name] for name in ("values", "steps", "cov", "operator", "loss")}
        for instrument in old["instruments"]
    ]
    named, variance = (vars(old["estimate"])[name] for name in ("named", "variance"))
    parts = variance.split([p.numel() for p in named.values()]) if named else ()
    arguments["estimate"] = {
        name: part.view(named[name].shape) for name, part in zip(named, parts, strict=True)
    }
    if "model_error_cov" in old:
        error = vars(old["model_error_cov"])
        cov = per_step(error["cov"], old["steps"]) if error["varies"] else error["cov"]
        arguments |= {"model_error_cov": cov, "insert_observations": old["insert_observations"]}
    elif "background" in old["_roles"]:
        background = arguments["observations"].pop()
        arguments |= {"background_cov": background["cov"], "bounds": (None, None)}
    kept = ("batch_shape", "bounds", "first_guess", "parameter_guess", "alpha", "observations")
    return {
        "class": type(problem),
        "arguments": arguments,
        "attributes": {name: old.get(name) for name in kept},
        "subclass": None if type(problem) in (StrongConstraint, WeakConstraint) else dict(old),
    }
