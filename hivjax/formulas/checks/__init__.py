"""Every formula is compared with the numerical result before it is returned."""
