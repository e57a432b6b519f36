"""From a proposal and a density to weighted draws or Markov chains."""
