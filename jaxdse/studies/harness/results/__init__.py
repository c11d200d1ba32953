"""What the harness returns and stores. Start with `comparison`. `sweep` has a grid of its entries."""
