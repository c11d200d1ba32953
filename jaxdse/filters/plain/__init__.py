"""The filters of the textbooks. Start with `named`. `iterated` and `least_squares` are updates."""
