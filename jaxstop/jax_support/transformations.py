"""How numbers that the user's own JAX transformations trace enter the engine, and leave it.

Inside `jax.shard_map`, a value's type names the mesh axes over which it varies, and a loop's carry
must keep its type. The engine's loops know nothing of meshes, and never communicate. So its inputs
are typed as the same on every device, and its results get their true type back afterwards.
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
    return TypeError(
        "This function cannot be used under jit, vmap, grad or another JAX transformation: it runs "
        "its own compiled loop from Python, and returns Python objects. Call it outside the "
        "transformation, with plain numbers. Inside one, use simulate, which returns the "
        "replications of one row of coverage as arrays."
    )


def manual_axes() -> tuple[Any, ...]:
    """Return the mesh axes of the `shard_map` or `pmap` that encloses this call."""
    return tuple(jax.sharding.get_abstract_mesh().manual_axes)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """Compute at once and on one device, whatever transformation encloses the block."""
    no_mesh = jax.sharding.AbstractMesh((), ())
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(no_mesh):
        yield


def on_mesh_of(tree: PyTree, function: Callable[[], T]) -> T:
    """Call a function within the mesh of these traced values, unless the user has entered one.

    Outside it, JAX cannot combine values that lie on an explicit mesh with values that do not.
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
        "simulate cannot be differentiated, by grad, jvp, jacfwd or jacrev. Stopping times and "
        "coverage change in jumps, so the derivative of a run would miss the change in their "
        "averages. Take a finite difference on common random numbers: call simulate at two values "
        "with the same seed. To hold an argument constant, pass it through jax.lax.stop_gradient."
    )


_input = core.Primitive("jaxstop_input")
_input.def_impl(lambda value: value)
_input.def_abstract_eval(_invariant)
mlir.register_lowering(_input, lambda _, value: [value])
batching.defvectorized(_input)
ad.primitive_jvps[_input] = _refuse_derivative


def engine_input(tree: T) -> T:
    """Return the same values, typed as alike on every device, and refusing differentiation."""
    return jax.tree.map(lambda leaf: _input.bind(leaf) if is_traced(leaf) else leaf, tree)


def varying(tree: T, axes: frozenset[Any]) -> T:
    """Return the same values, typed as varying over these mesh axes."""

    def cast(leaf: Traced) -> Traced:
        missing = tuple(axes - _varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def _invariant_jaxpr(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Return the program without its casts to varying types, at any depth."""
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
    """Return a user's traced function, with the numbers that it closes over as engine inputs."""
    jaxpr = _invariant_jaxpr(closed.jaxpr) if manual_axes() else closed.jaxpr
    return core.ClosedJaxpr(jaxpr, engine_input(list(closed.consts)))


def on_each_device(function: Callable[[], T]) -> T:
    """Call a function that uses the engine, and type its results as varying where its inputs do."""
    if not manual_axes():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    axes = frozenset().union(*map(_varying_axes, closed.consts))

    # As one program, so that a `shard_map` outside `jit` never sees the types in between.
    @jax.jit
    def run(consts: list[Traced]) -> list[Traced]:
        return varying(core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(), axes)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(closed.consts))


def _split_as(tree: T, mesh: Any, axes: Any) -> T:
    """Return the arrays with their leading axis split over these mesh axes, or whole if None."""
    return jax.sharding.reshard(tree, jax.NamedSharding(mesh, jax.P(axes)))


def in_turn(function: Callable[..., T]) -> Callable[..., T]:
    """Make `vmap` call the function for one member of the batch at a time."""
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
