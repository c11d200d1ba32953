"""The speed tricks. Each is optional, and none can change a result or stop a run.

The rest of the package enters by a few functions. Start with the first:

    loops.scan                 `lax.scan`, unrolled or checkpointed where that pays
    seeds.map_seeds            `vmap` over seeds, on every device
    tangents.push              a derivative in many directions at once
    packing.with_one_vector    a compiled call that costs few microseconds

`fallback` is how a trick gives way to the plain path, and `placement` lets arrays on any devices
combine. `unrolling/` is the compiler behind `loops` and `one_kernel`.
"""
