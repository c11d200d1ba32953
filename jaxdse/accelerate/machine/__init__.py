"""A small machine that runs a loop for several seeds at once, one seed to a vector lane.

XLA needs seconds to compile a filter's step, and then runs each small product as a loop of its own.
This machine is compiled in a tenth of a second, since it knows only a few dozen operations. The
step is its data: a tape of instructions such as

    multiply, 2 rows:    register 7 = register 3 * register 4
                         register 8 = register 3 * register 5

A register holds one scalar of each seed, so each row is one vector instruction, whatever the shapes
of the arrays were.

    schedule     which operations of a graph are needed, and when
    fusion       new operations that each do a stretch of a step, for loops that run long
    lines        the schedule as instructions, which `tape` gives registers and turns into numbers
    routines     what each instruction does, with the `formulas` and their `functions`
    assembler    lets those be written as formulas, and has LLVM compile them
    runtime      the call from XLA
"""
