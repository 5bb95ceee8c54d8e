"""The constructive heuristic and the genetic algorithm that breeds its plans."""
