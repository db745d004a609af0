"""Support for calling the engine inside a user's own `jit`, `vmap` or `shard_map`.

Inside `jax.shard_map`, a value's type names the mesh axes along which it varies between devices,
and the state of a loop must keep the same type in every pass. The engine's loops know nothing of
meshes, and never communicate between devices. So we mark the engine's inputs as equal on every
device, and give its results their true type afterwards.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxstop_kernels.structs import PyTree, Traced

from .tracers import is_traced

T = TypeVar("T")

# The operations with which JAX marks a value as varying.
_CASTS = ("pvary", "pcast")


def is_staging() -> bool:
    """Return whether JAX is recording operations instead of running them, as `jit` does."""
    with jax.transfer_guard("allow"):
        return is_traced(jax.device_put(0))


def not_transformable() -> TypeError:
    """Return the error to raise when a function such as `coverage` is called under `jit`."""
    return TypeError(
        "This jaxstop function was called inside jit, vmap, grad or another JAX transformation. It "
        "cannot run there, because it controls its simulation from Python and returns Python "
        "objects. Call it outside the transformation, with plain numbers. To run a coverage study "
        "inside jit or vmap, use simulate, which returns each replication's results as arrays."
    )


def manual_axes() -> tuple[Any, ...]:
    """Return the mesh axes of the enclosing `shard_map` or `pmap`, or () if there is none."""
    return tuple(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Make JAX compute immediately and on one device in a `with` block, even inside `jit`."""
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        yield


def on_mesh_of(tree: PyTree, function: Callable[[], T]) -> T:
    """Call `function` within the explicit device mesh on which the tracers in `tree` lie.

    Outside that mesh, JAX cannot combine those values with values that lie on no mesh. If there is
    no such mesh, or the user has already entered one, the function is simply called.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    explicit = [mesh for mesh in meshes if mesh.explicit_axes]
    if not (explicit and jax.sharding.get_abstract_mesh().empty):
        return function()

    @jax.jit
    def within() -> T:
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return function()

    return within()


def _varying_axes(value: Traced) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def _invariant(aval: Any) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=frozenset()))


def _refuse_derivative(primals: tuple[Traced], tangents: tuple[Traced]) -> tuple[Traced, Traced]:
    if isinstance(tangents[0], ad.Zero):
        return _input.bind(*primals), ad.Zero(_invariant(tangents[0].aval))
    raise TypeError(
        "simulate cannot be differentiated, but grad, jvp, jacfwd or jacrev asked for its "
        "derivative. A replication's stopping time and coverage change in jumps, so their "
        "derivatives would miss the change in the averages over replications. Take a finite "
        "difference on common random numbers instead: call simulate at two values of the "
        "parameter, with the same seed. If you do not need the derivative with respect to an "
        "argument, pass that argument through jax.lax.stop_gradient."
    )


_input = core.Primitive("jaxstop_input")
_input.def_impl(lambda value: value)
_input.def_abstract_eval(_invariant)
mlir.register_lowering(_input, lambda _, value: [value])
batching.defvectorized(_input)
ad.primitive_jvps[_input] = _refuse_derivative


def engine_input(tree: T) -> T:
    """Mark the JAX tracers in `tree` so that they are safe to pass to the simulation engine.

    The values do not change. The engine cannot be differentiated, so differentiating with respect
    to a marked value raises a `TypeError`. The engine also knows nothing of device meshes, so under
    `shard_map` a marked value has the type of one that is equal on every device.
    """
    return jax.tree.map(lambda leaf: _input.bind(leaf) if is_traced(leaf) else leaf, tree)


def varying(tree: T, axes: frozenset[Any]) -> T:
    """Return the values unchanged, but typed for `shard_map` as varying along these mesh axes."""

    def cast(leaf: Traced) -> Traced:
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _invariant_jaxpr(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return a jaxpr in which no value is typed as varying between the devices of a mesh.

    The casts that `shard_map` inserts for that purpose are removed, in nested jaxprs too.
    """
    renamed: dict[core.Var, Any] = {}

    def atom(old: Any) -> Any:
        if isinstance(old, core.Literal):
            return old
        if old not in renamed:
            renamed[old] = type(old)(_invariant(old.aval))
        return renamed[old]

    def inside(parameter: object) -> object:
        if isinstance(parameter, core.Jaxpr):
            return _invariant_jaxpr(parameter)
        if isinstance(parameter, core.ClosedJaxpr):
            return parameter.map_jaxpr(_invariant_jaxpr)
        return tuple(map(inside, parameter)) if type(parameter) is tuple else parameter

    equations = []
    for equation in jaxpr.eqns:
        inputs = list(map(atom, equation.invars))
        if equation.primitive.name in _CASTS:
            renamed.update(zip(equation.outvars, inputs, strict=True))
            continue
        outputs = list(map(atom, equation.outvars))
        params = {name: inside(value) for name, value in equation.params.items()}
        equations.append(equation.replace(invars=inputs, outvars=outputs, params=params))
    ends = {n: list(map(atom, getattr(jaxpr, n))) for n in ("constvars", "invars", "outvars")}
    return jaxpr.replace(eqns=equations, **ends)


def engine_program(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Prepare a user's traced function for the engine, inside a JAX transformation.

    The values that the function closes over pass through `engine_input`, which forbids
    differentiating them. Under `shard_map`, all its values are also typed as equal on every device.
    """
    jaxpr = _invariant_jaxpr(closed.jaxpr) if manual_axes() else closed.jaxpr
    return core.ClosedJaxpr(jaxpr, engine_input(list(closed.consts)))


def on_each_device(function: Callable[[], T]) -> T:
    """Call a function that runs the engine, and give its results the right `shard_map` types.

    The results are marked as varying along every mesh axis along which some value that the function
    closes over varies. Outside `shard_map` and `pmap`, the function is simply called.
    """
    if not manual_axes():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    axes = frozenset().union(*map(_varying_axes, closed.consts))

    # Run this as one jitted program, so that a `shard_map` outside `jit` never sees the
    # intermediate types.
    @jax.jit
    def run(consts: list[Traced]) -> list[Traced]:
        return varying(core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(), axes)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts))


def _split_as(tree: T, mesh: Any, axes: Any) -> T:
    """Shard the arrays' first axis over these mesh axes, or replicate them if `axes` is None."""
    return jax.sharding.reshard(tree, jax.NamedSharding(mesh, jax.P(axes)))


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that `vmap` loops over the batch instead of vectorising the function."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(_: int, batched: list[PyTree], *arguments: PyTree) -> tuple[T, PyTree]:
        leaves, tree = jax.tree.flatten(arguments)
        mapped = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def one(members: dict[int, Traced]) -> T:
            return wrapped(*jax.tree.unflatten(tree, (members.get(*x) for x in enumerate(leaves))))

        layout = jax.typeof(next(iter(mapped.values()))).sharding
        if layout.spec[0] is None:
            results = jax.lax.map(one, mapped)
        else:  # JAX cannot loop along an axis that an explicit mesh splits.
            results = jax.lax.map(one, _split_as(mapped, layout.mesh, None))
            results = _split_as(results, layout.mesh, layout.spec[0])
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
