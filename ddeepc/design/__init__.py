"""The default controller: its problem, its tuning, and the network that corrects it."""
