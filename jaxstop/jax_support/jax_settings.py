"""The JAX settings under which jaxstop traces and runs, whatever the user's own are."""

import contextlib
from collections.abc import Iterator

import jax

from .. import resources


def _without_mesh() -> contextlib.AbstractContextManager[object]:
    """Return a context that turns off the user's device mesh, since our programs use one device."""
    if not jax.sharding.get_abstract_mesh().empty:
        # Inside a trace JAX refuses to change the mesh, which then belongs to the user's own
        # program.
        with contextlib.suppress(ValueError):
            return jax.set_mesh(None)
    return contextlib.nullcontext()


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Apply the JAX settings that jaxstop needs, such as 64-bit types, within a `with` block.

    The settings affect only this thread. If memory runs out in the block, the error is replaced by
    jaxstop's own, which gives advice.
    """
    with (
        _without_mesh(),
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        # Idle lanes hold NaN and infinity by design, and a user's NaN is reported as a status.
        jax.debug_nans(False),
        jax.debug_infs(False),
        # Finite differences call a function several times with one key.
        jax.debug_key_reuse(False),
    ):
        try:
            yield
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                raise resources.out_of_memory() from error
            raise
