"""What the harness returns and stores. Start with `comparison`. A `sweep` is a grid."""
