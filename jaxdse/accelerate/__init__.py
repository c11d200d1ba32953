"""The speed tricks. Each is optional, and none can change a result or stop a run.

The rest of the package enters by a few functions. Start with the first:

    loops.scan                 `lax.scan`, with a seed in each vector lane where the step allows
    seeds.map_seeds            `vmap` over seeds, on every device
    tangents.push              a derivative in many directions at once
    packing.with_one_vector    a compiled call that costs few microseconds
    joining.joined             a concatenation that keeps its parts' loops vectorised
    compiling.compile_all      several programs compiled side by side

Behind `loops` and `one_kernel` stands a small compiler in three stages. `lanes/` makes a loop one
JAX primitive, `scalars/` turns its step into a graph, and `machine/` runs that graph.

`fallback` is how a trick gives way to the plain path, and `placement` lets arrays on any devices
combine.
"""
