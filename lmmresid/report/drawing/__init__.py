"""The parts that figures are made of. Everything here imports matplotlib."""
