"""Output that is already recorded: finding its chains, and judging them."""
