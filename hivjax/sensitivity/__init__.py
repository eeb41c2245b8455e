"""Derivatives, designs, global indices and scenarios."""
