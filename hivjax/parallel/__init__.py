"""Any function over members: tiles, threads, devices, memory and compilation."""
