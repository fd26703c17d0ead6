"""The product as a Markov decision process: its rounds, its least risks and its expected steps."""
