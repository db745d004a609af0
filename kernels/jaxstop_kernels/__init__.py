"""The array code that runs jaxstop's simulations. Nothing in it is a stable interface.

The engine in this package runs many replications of a stopping rule side by side, in one compiled
JAX loop. Its modules use these terms:

- A *lane* is one replication's slot in that loop. When a replication stops, the next one takes its
  lane.
- A *path* is one simulated run of the model. A lane has one path for each section or chain of its
  replication.
- A *block* is a fixed number of consecutive steps of every path, which are simulated together.
- A *tick* is one pass of the loop. It runs blocks toward each lane's next check, and then asks the
  stopping rule whether the lanes that have arrived there may stop.
- An *accumulator* keeps what the rule needs to know of each path, such as its batch means.
- A *kernel* is the array form of a model, a rule or an estimator: a frozen dataclass that is also a
  JAX pytree. (A "native kernel" or a "GPU kernel" is the usual thing, one compiled function.)
- A *plan* holds all the kernels and settings that the engine needs for one set of replications.

The *host* is the Python code that calls the compiled loop, and a *word* is 64 random bits.

Arrays keep their axis of lanes or paths last, so that inner loops run over contiguous memory. In
the shapes that comments give, `L` is the number of lanes and `P` the number of paths. Paths are
ordered by section, and within each section by lane. `B` is the number of steps in a block, `k` the
number of outputs of the model, and `d` the dimension of the estimate. Callers must enable JAX's
64-bit types.
"""
