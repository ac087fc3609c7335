"""The terms of a Markov chain's action, each with its noise, its value and its force."""
