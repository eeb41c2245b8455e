"""Economic evaluation: costs and DALYs, their ratios, and what better knowledge would be worth."""
